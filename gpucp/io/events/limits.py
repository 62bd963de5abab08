"""What is refused before it can take the machine's memory."""

MOST_MODES = 16
LONGEST_LINE = 2**20  # Bytes.
LONGEST_MODE = 10_000_000  # Labels.
