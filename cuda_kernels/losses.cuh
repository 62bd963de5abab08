// The losses of gpucp.losses, at one nonzero and in double. They are numbered as in its COMPILED.
#pragma once

enum Loss { GAUSSIAN, HUBER, POISSON, POISSON_LOG, TRUNCATED, NEGATIVE_BINOMIAL, ODDS, LOGIT, GAMMA, RAYLEIGH, BETA };

constexpr double FLOOR = 1e-100, SERIES_BELOW = 1e-3, QUARTER_PI = 0.78539816339744831;
constexpr double TINY = 1e-300;  // Turns 0 / 0 into 0.

struct Terms {
  double value, derivative, curvature;
};

__device__ __forceinline__ double squared(double a) { return a * a; }

// What a caller doesn't use is never computed.
__device__ __forceinline__ Terms loss_terms(int loss, double p, double x, double m) {
  const double low = m < FLOOR ? FLOOR : m, ratio = x / low;
  switch (loss) {
    case GAUSSIAN:
      return {squared(m - x) / 2, m - x, 1};
    case HUBER: {
      const double slope = fmin(fmax(m - x, -p), p);
      return {slope * (m - x - slope / 2), slope, fabs(m - x) <= p ? 1.0 : 0.0};
    }
    case POISSON:
      return {m - x + x * log(x / m), 1 - ratio, ratio / low};
    case POISSON_LOG:
      return {exp(m) + x * (log(x) - m - 1), exp(m) - x, exp(m)};
    case TRUNCATED: {
      const double safe = fmax(m, SERIES_BELOW), missed = expm1(-safe);
      return {m + x * (log(x) - 1) - (x - 1) * log(m + (x == 1)) + log(-expm1(-low) / low),
              (1 - x) / low + (-1 / missed - 1 / safe + (m - safe) / 12),
              (x - 1) / squared(low) + (1 / squared(safe) - (missed + 1) / squared(missed))};
    }
    case NEGATIVE_BINOMIAL:
      return {(p + x) * (log1p(m) - log1p(x / p)) + x * log(x / (p * m)), (p + x) / (1 + m) - ratio,
              ratio / low - (p + x) / squared(1 + m)};
    case ODDS:
      return {log1p(m) - x * log(m), 1 / (1 + m) - ratio, ratio / low - 1 / squared(1 + m)};
    case LOGIT: {
      const double tail = exp(-fabs(m));
      return {fmax(m, 0.0) - x * m + log1p(tail), (m > 0 ? 1 : tail) / (1 + tail) - x, tail / squared(1 + tail)};
    }
    case GAMMA:
      return {x / m - log(x / m) - 1, (1 - ratio) / low, (2 * ratio - 1) / squared(low)};
    case RAYLEIGH: {
      const double u = QUARTER_PI * squared(x / m), bounded = QUARTER_PI * squared(ratio);
      return {u - log(u) - 1, 2 * (1 - bounded) / low, (6 * bounded - 2) / squared(low)};
    }
    default: {
      const double power = pow(low, p - 1), exact = m >= FLOOR ? power : pow(m, p - 1);
      return {(pow(x, p) + ((p - 1) * m - p * x) * exact) / (p * (p - 1)), power * (1 - ratio),
              power / low * (p - 1 - (p - 2) * ratio)};
    }
  }
}
