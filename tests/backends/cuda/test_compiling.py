"""NVRTC compiles the very text and options that the launcher hands to CuPy."""

import json
import os

import pytest

from gpucp.backends.cuda import offline, sources
from gpucp.backends.cuda.discovery import Unusable
from gpucp.cli import main

ARCHITECTURES = ["sm_75", "sm_80", "sm_90", "sm_120"]


@pytest.fixture(autouse=True)
def nvrtc():
    """GPUCP_REQUIRE_NVRTC names the major version that must be there, so that a broken install can't pass."""
    wanted = os.environ.get("GPUCP_REQUIRE_NVRTC")
    try:
        major, _ = offline.load_nvrtc().getVersion()
    except Unusable as fault:
        (pytest.fail if wanted else pytest.skip)(str(fault))
    assert not wanted or str(major) == wanted


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_no_warnings_and_no_spills_at_ranks_16_and_48(architecture, capsys):
    assert main(["doctor", "--compile", architecture, "--json"]) == 0
    builds = json.loads(capsys.readouterr().out)["builds"]
    assert {(build["rank"], build["dtype"]) for build in builds} == {
        (r, f"float{b}") for r in (16, 48) for b in (32, 64)
    }
    for build in builds:
        assert build["succeeded"] and build["messages"] == []
        assert {own["kernel"] for own in build["kernels"]} == set(
            sources.signatures(sources.variant_for(4, 1, "float64"))
        )
        for own in build["kernels"]:
            assert own["registers"] > 0 and own["spill_bytes"] == own["stack_bytes"] == 0, own


@pytest.mark.parametrize(
    ("order", "rank", "precision", "architecture"),
    [
        (2, 1, "float32", "sm_75"),
        (3, 5, "float64", "sm_80"),
        (6, 100, "float64", "sm_90"),
        (8, 300, "float32", "sm_120"),
    ],
)
@pytest.mark.slow_if(lambda order: order > 5)
def test_other_variants_compile_cleanly(order, rank, precision, architecture):
    compiled = offline.compile_variant(sources.variant_for(order, rank, precision), architecture)
    assert compiled.succeeded and compiled.messages == []


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_the_launcher_reads_each_signature_as_the_compiler_does(monkeypatch, precision):
    variant, names = sources.variant_for(3, 1, precision), {dtype: name for name, dtype in sources._C_TYPES.items()}
    assertions = "".join(
        f"static_assert(Same<decltype(plain({kernel})), "
        f"Types<{', '.join(names[own.dtype.name] + '*' * own.is_pointer for own in parameters)}>>::value);\n"
        for kernel, parameters in sources.signatures(variant).items()
    )
    text = sources.joined_files() + SIGNATURE_TOOLS
    for claims, holds in (assertions, True), (assertions.replace("unsigned*", "int*", 1), False):
        monkeypatch.setattr(sources, "joined_files", (text + claims).__str__)
        assert offline.compile_variant(variant, "compute_80").succeeded == holds


SIGNATURE_TOOLS = """
template <typename...> struct Types {};
template <typename A, typename B> struct Same { static constexpr bool value = false; };
template <typename A> struct Same<A, A> { static constexpr bool value = true; };
template <typename T> struct Plain { using type = T; };
template <typename T> struct Plain<const T*> { using type = T*; };
template <typename... T> Types<typename Plain<T>::type...> plain(void (*)(T...));
"""


def test_a_kernel_that_does_not_compile_is_named_by_file_and_line(monkeypatch, capsys):
    text = sources.joined_files()
    monkeypatch.setattr(sources, "joined_files", lambda: text.replace("WeightedTerm term{pool};", "Unknown term;"))
    lines = (sources.kernel_folder() / "mttkrp.cu").read_text("utf-8").splitlines()
    assert main(["doctor", "--compile", "sm_80", "--ranks", "4"]) == 1
    out = capsys.readouterr().out
    assert "FAILED" in out and f"mttkrp.cu({lines.index('  WeightedTerm term{pool};') + 1}): error" in out


def test_warnings_and_spills_are_seen(monkeypatch):
    monkeypatch.setattr(sources, "joined_files", lambda: GREEDY)
    compiled = offline.compile_variant(sources.variant_for(3, 1, "float64"), "sm_80")
    assert compiled.succeeded and "unused" in compiled.messages[0] and compiled.kernels[0].spill_bytes > 0


GREEDY = """
extern "C" __global__ void __launch_bounds__(1024, 2) greedy(double* x, int n) {
  int unused;
  double held[40];
  for (int k = 0; k < 40; ++k) held[k] = x[k];
  for (int step = 0; step < n; ++step)
    for (int k = 0; k < 40; ++k) held[k] = held[k] * held[(k + 7) % 40] + x[step];
  for (int k = 0; k < 40; ++k) x[k] = held[k];
}
"""


def test_an_unknown_architecture_is_refused_with_the_known_ones(capsys):
    assert main(["doctor", "--compile", "ampere"]) == 2
    assert "'ampere'" in (error := capsys.readouterr().err) and "sm_80" in error
