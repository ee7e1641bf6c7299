// Filters tracks that lie end to end, with a row for each of their frames.
//
// A row's window is the `half` rows on either side of it. Its mask has a bit for each of those that
// is of the same track and was seen, the earliest lowest.
// tracking/backends/numpy_smoothing.py does the same operations in the same order.

constexpr int DERIVATIVES = 4;  // position, velocity, acceleration and jerk
constexpr int SYMPTOMS = 6;     // as ``Symptoms`` in the reference

SPREAD_KERNEL mask_windows(const i64* ids, const u8* is_seen, i64 count, i64 half, int* masks) {
  FOR_SHARE (i, count) {
    int mask = 0;
    for (i64 j = i < half ? 0 : i - half; j <= i + half && j < count; j++)
      mask |= (ids[j] == ids[i] && is_seen[j]) << (j - i + half);
    masks[i] = mask;
  }
}

// For each of (count) rows of the (n, 3) values, fits (count, 3, DERIVATIVES) receives each axis's
// derivatives, less its own value. They are by its filter among weights (m, window, 3,
// DERIVATIVES).
SPREAD_KERNEL filter_tracks(const double* values, const int* masks, const i64* rows,
                            const int* filters, i64 count, i64 half, const double* weights,
                            double* fits) {
  FOR_SHARE (i, count) {
    const double* own = values + 3 * rows[i];
    const double* filter = weights + filters[i] * (2 * half + 1) * 3 * DERIVATIVES;
    double sums[3][DERIVATIVES] = {};
    for (u32 left = masks[rows[i]]; left; left &= left - 1) {
      const i64 place = lowest_bit(left);
      for (int axis = 0; axis < 3; axis++) {
        const double offset = own[3 * (place - half) + axis] - own[axis];
        for (int order = 0; order < DERIVATIVES; order++)
          sums[axis][order] += filter[(3 * place + axis) * DERIVATIVES + order] * offset;
      }
    }
    for (int n = 0; n < 3 * DERIVATIVES; n++)
      fits[3 * DERIVATIVES * i + n] = sums[n / DERIVATIVES][n % DERIVATIVES];
  }
}

// symptoms (count, SYMPTOMS) receives what each row's fit shows. per_noise (3) is one over each
// axis's variance, and `of_misfits` and `of_jerks` have what is expected of each filter.
SPREAD_KERNEL judge_fits(const double* fits, const int* filters, const int* masks, i64 count,
                         i64 half, const double* per_noise, const double* of_misfits,
                         const double* of_jerks, double* symptoms) {
  FOR_SHARE (i, count) {
    const bool has_next = masks[i] >> (half + 1) & 1;
    double misfit = 0;
    double likeness = 0;
    double jerk = 0;
    for (int axis = 0; axis < 3; axis++) {
      const double* fit = fits + (3 * i + axis) * DERIVATIVES;
      misfit += per_noise[axis] * fit[0] * fit[0];
      likeness += per_noise[axis] * fit[0] * (has_next ? fit[3 * DERIVATIVES] : 0);
      jerk += fit[3] * fit[3];
    }
    const int filter = filters[i];
    const double own[SYMPTOMS] = {misfit, of_misfits[filter], likeness, jerk, of_jerks[filter], 1};
    for (int n = 0; n < SYMPTOMS; n++)
      symptoms[SYMPTOMS * i + n] = own[n];
  }
}

// sums (SYMPTOMS, count) receives the sums over the seen rows of some rows' windows, by (window,
// SYMPTOMS) weights.
SPREAD_KERNEL sum_windows(const double* symptoms, const int* masks, const i64* rows, i64 count,
                          i64 half, const double* weights, double* sums) {
  FOR_SHARE (i, count) {
    double own[SYMPTOMS] = {};
    for (u32 left = masks[rows[i]]; left; left &= left - 1) {
      const i64 place = lowest_bit(left);
      for (int n = 0; n < SYMPTOMS; n++)
        own[n] += weights[SYMPTOMS * place + n] * symptoms[SYMPTOMS * (rows[i] + place - half) + n];
    }
    for (int n = 0; n < SYMPTOMS; n++)
      sums[n * count + i] = own[n];
  }
}

// Turns the fits along three `axes` (3, 3), which are its columns, into (3, count, 3) positions,
// velocities and accelerations, and their standard errors. variances (m, 3, 3) has each filter's,
// by derivative and along x, y and z, which `noises` scale. `units` (3) turn a derivative into the
// user's.
SPREAD_KERNEL finish_fits(const double* points, const double* fits, const int* filters,
                          const double* noises, i64 count, const double* axes,
                          const double* variances, const double* units, double* results,
                          float* sigmas) {
  FOR_SHARE (i, count) {
    const double* fit = fits + 3 * DERIVATIVES * i;
    const double* own = variances + 9 * (i64)filters[i];
    for (int order = 0; order < 3; order++)
      for (int axis = 0; axis < 3; axis++) {
        double value = order ? 0 : points[3 * i + axis];
        for (int along = 0; along < 3; along++)
          value += axes[3 * axis + along] * fit[along * DERIVATIVES + order];
        const double variance = noises[i] * own[3 * order + axis];
        const i64 at = 3 * (order * count + i) + axis;
        results[at] = variance == variance ? value * units[order] : variance;
        sigmas[at] = (float)(sqrt(variance) * units[order]);
      }
  }
}
