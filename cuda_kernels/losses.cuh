// The losses of gpucp.losses, at one nonzero and in double. They are numbered as in its COMPILED.
#pragma once

enum Loss { GAUSSIAN, HUBER, POISSON, POISSON_LOG, TRUNCATED, NEGATIVE_BINOMIAL, ODDS, LOGIT, GAMMA, RAYLEIGH, BETA };

constexpr double FLOOR = 1e-100, SERIES_BELOW = 0.1, NEAR = 0.01, NEAR_POLE = 0.05;
constexpr double QUARTER_PI = 0.78539816339744831;
constexpr double TINY = 1e-300;  // Turns 0 / 0 into 0.

struct Terms {
  double value, derivative, curvature;
};

__device__ __forceinline__ double squared(double a) { return a * a; }

// ((1 + d)^β − 1 − β d) / (β (β − 1)) by its series. At β = 0 that is d − log(1 + d).
__device__ __forceinline__ double binomial_tail(double beta, double d) {
  const double tail = 1 + (beta - 4) * (1. / 5) * d * (1 + (beta - 5) * (1. / 6) * d * (1 + (beta - 6) * (1. / 7) * d));
  return d * d / 2 * (1 + (beta - 2) * (1. / 3) * d * (1 + (beta - 3) / 4 * d * tail));
}

// m − x + x log(x / m), from m − x and that logarithm.
__device__ __forceinline__ double kullback_leibler(double x, double excess, double log_ratio) {
  if (x == 0) return excess;
  return fabs(excess) < NEAR * x ? x * binomial_tail(0, excess / x) : excess + x * log_ratio;
}

__device__ __forceinline__ Terms truncated_terms(double x, double m, double low) {
  if (m < SERIES_BELOW) {
    const double square = m * m;
    return {m + x * (log(x) - 1) - (x - 1) * log(m + (x == 1)) + log(-expm1(-low) / low),
            (1 - x) / low + (1. / 2 + m * (1. / 12 - square * (1. / 720 - square / 30240))),
            (x - 1) / squared(low) + (1. / 12 - square * (1. / 240 - square * (1. / 6048 - square / 172800)))};
  }
  const double missed = exp(-m), odds = missed / (1 - missed);
  return {kullback_leibler(x, m - x, log(x / m)) + log1p(-missed), (m - x) / m + odds,
          x / squared(m) - odds * (1 + odds)};
}

// `power` is m^(β − 1).
__device__ __forceinline__ double beta_value(double p, double x, double m, double power) {
  if (x == 0) return m == 0 ? 0 : power * m / p;
  if (fabs(x - m) * fmax(1.0, fabs(p)) < NEAR * m) return power * m * binomial_tail(p, (x - m) / m);
  if (fmin(fabs(p), fabs(p - 1)) < NEAR_POLE && m > FLOOR * x) {
    const bool lower = p < 0.5;
    const double offset = lower ? p : p - 1;
    return power * ((lower ? m : x) * expm1(offset * log(x / m)) / offset - (x - m)) / (lower ? p - 1 : p);
  }
  return (pow(x, p) + ((p - 1) * m - p * x) * power) / (p * (p - 1));
}

// What a caller doesn't use is never computed.
__device__ __forceinline__ Terms loss_terms(int loss, double p, double x, double m) {
  const double low = m < FLOOR ? FLOOR : m, ratio = x / low, error = (low - x) / low;
  switch (loss) {
    case GAUSSIAN:
      return {squared(m - x) / 2, m - x, 1};
    case HUBER: {
      const double slope = fmin(fmax(m - x, -p), p);
      return {slope * (m - x - slope / 2), slope, fabs(m - x) <= p ? 1.0 : 0.0};
    }
    case POISSON:
      return {kullback_leibler(x, m - x, log(x / m)), error, ratio / low};
    case POISSON_LOG: {
      const double excess = x == 1 && fabs(m) < SERIES_BELOW ? expm1(m) : exp(m) - x;
      return {kullback_leibler(x, excess, log(x) - m), excess, exp(m)};
    }
    case TRUNCATED:
      return truncated_terms(x, m, low);
    case NEGATIVE_BINOMIAL: {
      const double share = (p + x) / (p * (1 + m)), excess = (p * m - x) / (1 + m);
      return {kullback_leibler(x, excess, log(x / (p * share * m))) + kullback_leibler(p, -excess, -log(share)),
              (p * low - x) / (low * (1 + m)), (ratio * (1 / low + 2) - p) / squared(1 + m)};
    }
    case ODDS:
      return {(x == 0 ? 0 : x * log1p(1 / m)) + (x == 1 ? 0 : (1 - x) * log1p(m)), (1 - x - ratio) / (1 + m),
              (ratio * (1 / low + 2) - (1 - x)) / squared(1 + m)};
    case LOGIT: {
      const double tail = exp(-fabs(m)), rare = tail / (1 + tail);
      return {fmax(m, 0.0) - x * m + log1p(tail), m > 0 ? 1 - x - rare : rare - x, rare / (1 + tail)};
    }
    case GAMMA:
      return {kullback_leibler(1, (x - m) / m, -log(x / m)), error / low, (2 * ratio - 1) / squared(low)};
    case RAYLEIGH: {
      const double u = QUARTER_PI * squared(x / m), bounded = QUARTER_PI * squared(ratio);
      return {kullback_leibler(1, u - 1, -log(u)), 2 * (1 - bounded) / low, (6 * bounded - 2) / squared(low)};
    }
    default: {
      const double power = pow(low, p - 1);
      return {beta_value(p, x, m, m >= FLOOR ? power : pow(m, p - 1)), power * error,
              power / low * (p - 1 - (p - 2) * ratio)};
    }
  }
}
