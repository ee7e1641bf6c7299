// Fits the vectors at a place's neighbours robustly, as an affine function of place.
//
// tracking/backends/numpy_local_fit.py does the same operations in the same order.

constexpr int FEWEST_NEIGHBOURS = 4;     // below which their scatter tells nothing
constexpr int FEWEST_FOR_SLOPES = 8;     // twice the affine function's terms
constexpr double SLOPE_RIDGE = 1e-3;     // for neighbours that lie in a plane
constexpr int REWEIGHTINGS = 3;          // from a start at the median
constexpr double FIT_FREEDOM = 4;        // of Student's distribution of the residuals
constexpr double ROUND_WEIGHT = 10;      // so many residuals' worth of a sphere steady their shape
constexpr double MEDIAN_SQUARE = 2.366;  // of a normal vector's length in three dimensions

// The upper median. It ranks by counting, which has no branches.
INLINE double median_of(const double* values, int count) {
  double median = -endless();
  for (int one = 0; one < count; one++) {
    const double value = values[one];
    int lower = 0;
    for (int other = 0; other < count; other++)
      lower += values[other] < value;
    median = lower <= count / 2 ? larger(median, value) : median;
  }
  return median;
}

// Replaces the lower triangle of a positive matrix with the inverse of its Cholesky factor.
template <int N>
INLINE void invert_factor(double (&matrix)[N][N]) {
  for (int i = 0; i < N; i++)
    for (int j = 0; j < N; j++) {
      if (j > i) continue;
      double sum = matrix[i][j];
      for (int k = 0; k < N; k++)
        if (k < j) sum -= matrix[i][k] * matrix[j][k];
      matrix[i][j] = i == j ? 1 / sqrt(sum) : sum * matrix[j][j];
    }
  for (int i = 1; i < N; i++)
    for (int j = 0; j < N; j++) {
      if (j >= i) continue;
      double sum = 0;
      for (int k = 0; k < N; k++)
        if (j <= k && k < i) sum += matrix[i][k] * matrix[k][j];
      matrix[i][j] = -sum * matrix[i][i];
    }
}

// One neighbour: 1 and its offset over their RMS, its vector, and what the fit leaves of that.
struct FitSample {
  double terms[4], vector[3], residual[3];
  INLINE double offset_square() const {
    return terms[1] * terms[1] + terms[2] * terms[2] + terms[3] * terms[3];
  }
};

struct LocalFit {
  const double *place, *points, *vectors;
  int* rows;        // of the neighbours that count
  double* weights;  // theirs
  int count;
  double scale;
  double leverage;  // the variance of the fit's value at the place, over that of one vector
  double coefficients[4][3];

  INLINE FitSample sample(int n) const {
    FitSample own;
    own.terms[0] = 1;
    for (int axis = 0; axis < 3; axis++)
      own.terms[axis + 1] = (points[3 * (i64)rows[n] + axis] - place[axis]) * scale;
    for (int axis = 0; axis < 3; axis++) {
      own.residual[axis] = own.vector[axis] = vectors[3 * (i64)rows[n] + axis];
      for (int term = 0; term < 4; term++)
        own.residual[axis] -= coefficients[term][axis] * own.terms[term];
    }
    return own;
  }

  INLINE void start() {
    double sum = 0;
    for (int n = 0; n < count; n++)
      sum += sample(n).offset_square();
    scale = sum > 0 ? sqrt(count / sum) : 0;
    for (int axis = 0; axis < 3; axis++) {
      for (int n = 0; n < count; n++)
        weights[n] = vectors[3 * (i64)rows[n] + axis];
      coefficients[0][axis] = median_of(weights, count);
    }
  }

  // Student's weights for the residuals, and less for the farther neighbours.
  INLINE void weigh(double least_variance) {
    for (int n = 0; n < count; n++) {
      const FitSample own = sample(n);
      const double* r = own.residual;
      weights[n] = r[0] * r[0] + r[1] * r[1] + r[2] * r[2];
    }
    const double per_variance = 1 / (median_of(weights, count) / MEDIAN_SQUARE + least_variance);
    for (int n = 0; n < count; n++)
      weights[n] =
          1 / ((FIT_FREEDOM + weights[n] * per_variance) * (1 + sample(n).offset_square()));
  }

  INLINE void solve(double ridge) {
    double normal[4][4] = {};
    double right[4][3] = {};
    for (int n = 0; n < count; n++) {
      const FitSample own = sample(n);
      for (int i = 0; i < 4; i++) {
        const double weighted = weights[n] * own.terms[i];
        for (int j = 0; j < 4; j++)
          if (j <= i) normal[i][j] += weighted * own.terms[j];
        for (int axis = 0; axis < 3; axis++)
          right[i][axis] += weighted * own.vector[axis];
      }
    }
    const double total = normal[0][0];
    for (int i = 1; i < 4; i++)
      normal[i][i] += ridge * total;
    invert_factor(normal);
    leverage = 0;
    for (int k = 0; k < 4; k++) {
      leverage += normal[k][0] * normal[k][0] * total / count;
      for (int axis = 0; axis < 3; axis++) {
        double forward = 0;
        for (int j = 0; j < 4; j++)
          if (j <= k) forward += normal[k][j] * right[j][axis];
        coefficients[k][axis] = 0;
        for (int i = 0; i < 4; i++)
          if (i <= k) coefficients[i][axis] += normal[k][i] * forward;
      }
    }
  }

  // whitening (3, 3) receives the matrix that gives the error at the place a variance of 1.
  INLINE void whiten(int fitted_terms, double least_variance, double* whitening) const {
    double moments[3][3] = {};
    double total = 0;
    for (int n = 0; n < count; n++) {
      const FitSample own = sample(n);
      total += weights[n];
      for (int i = 0; i < 3; i++)
        for (int j = 0; j < 3; j++)
          if (j <= i) moments[i][j] += weights[n] * own.residual[i] * own.residual[j];
    }
    const double spare = count - fitted_terms;
    const double widening = (1 + leverage) * count / spare / total / (spare + ROUND_WEIGHT);
    const double sphere = (moments[0][0] + moments[1][1] + moments[2][2]) / 3;
    for (int i = 0; i < 3; i++) {
      for (int j = 0; j < 3; j++)
        moments[i][j] *= widening * spare;
      moments[i][i] += widening * ROUND_WEIGHT * sphere + least_variance;
    }
    invert_factor(moments);
    for (int i = 0; i < 9; i++)
      whitening[i] = moments[i / 3][i % 3];
  }
};

// For each of (count, 3) places, fits the vectors (m, 3) at the points (m, 3) that its row of
// neighbours (count, wanted) names. Those that are -1 or NaN are left out. fitted (count, 3) and
// whitening (count, 3, 3) receive zeros where too few are left. kept and weights (count, wanted)
// are scratch memory.
SPREAD_KERNEL fit_locally(const double* places, i64 count, const i64* neighbours, i64 wanted,
                          const double* points, const double* vectors, double least_variance,
                          int* kept, double* weights, double* fitted, double* whitening) {
  FOR_SHARE (i, count) {
    LocalFit fit = {
        places + 3 * i, points, vectors, kept + i * wanted, weights + i * wanted, 0, 1, 0, {}};
    for (i64 n = 0; n < wanted; n++) {
      const i64 row = neighbours[i * wanted + n];
      if (row >= 0 && vectors[3 * row] == vectors[3 * row]) fit.rows[fit.count++] = (int)row;
    }
    if (fit.count >= FEWEST_NEIGHBOURS) {
      const bool has_slopes = fit.count >= FEWEST_FOR_SLOPES;
      fit.start();
      fit.weigh(least_variance);
      for (int step = 0; step < REWEIGHTINGS; step++) {
        fit.solve(has_slopes ? SLOPE_RIDGE : 1 / SLOPE_RIDGE);
        fit.weigh(least_variance);
      }
      fit.whiten(has_slopes ? 4 : 1, least_variance, whitening + 9 * i);
    } else {
      for (int n = 0; n < 9; n++)
        whitening[9 * i + n] = 0;
    }
    for (int axis = 0; axis < 3; axis++)
      fitted[3 * i + axis] = fit.coefficients[0][axis];
  }
}
