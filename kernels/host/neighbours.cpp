// The tracker's search for neighbours, and its fit of their motion.
//
// Each place is worked on by itself, in memory of a fixed size, as a kernel's thread would do it.
// tests/tracking/test_neighbours.py has the same in plain NumPy.

#include <math.h>

#include "tools.h"

namespace {

constexpr int MOST_NEIGHBOURS = 32;  // of a fit

// A grid whose cells have any widths. Along each axis, edges holds those between its cells.
struct Grid {
  const double* edges[3];
  int cells[3];

  Grid(const double* all_edges, const i64* shape) {
    for (int axis = 0; axis < 3; axis++) {
      edges[axis] = all_edges;
      cells[axis] = (int)shape[axis];
      all_edges += cells[axis] - 1;
    }
  }
  int cell_along(int axis, double at) const {
    const double* first = edges[axis];
    int left = cells[axis] - 1;
    while (left > 0) {  // without branches, which the processor could not foresee
      const int half = left / 2;
      first += (left - half) & -(int)(first[half] <= at);
      left = half;
    }
    return (int)(first - edges[axis]);
  }
  i64 index(int x, int y, int z) const { return ((i64)x * cells[1] + y) * cells[2] + z; }
};

// The nearest points so far, in order.
struct Nearest {
  double* squares;
  i64* rows;
  i64 count;

  double farthest() const { return squares[count - 1]; }
  void offer(double square, i64 row) {
    if (!(square < farthest())) return;
    i64 at = count - 1;
    for (; at > 0 && squares[at - 1] > square; at--) {
      squares[at] = squares[at - 1];
      rows[at] = rows[at - 1];
    }
    squares[at] = square;
    rows[at] = row;
  }
};

// Offers the points in a box of cells, and returns how many those were.
template <int WIDTH>
i64 scan_cells(const Grid& grid, const int* low, const int* high, const i64* starts,
               const double* points, const double* place, Nearest& nearest) {
  i64 scanned = 0;
  for (int x = low[0]; x <= high[0]; x++)
    for (int y = low[1]; y <= high[1]; y++) {
      const i64 first = starts[grid.index(x, y, low[2])];
      const i64 end = starts[grid.index(x, y, high[2]) + 1];
      for (i64 row = first; row < end; row++) {
        double square = 0;
        for (int axis = 0; axis < WIDTH; axis++) {
          const double gap = points[row * WIDTH + axis] - place[axis];
          square += gap * gap;
        }
        nearest.offer(square, row);
      }
      scanned += end - first + 1;
    }
  return scanned;
}

// Widens a box of cells at its nearest face, until no nearer point can lie beyond any.
template <int WIDTH>
void search_around(const Grid& grid, const i64* starts, const double* points, const double* place,
                   i64 patience, Nearest& nearest) {
  int low[3], high[3];
  for (int axis = 0; axis < 3; axis++)
    low[axis] = high[axis] = grid.cell_along(axis, place[axis]);
  i64 scanned = scan_cells<WIDTH>(grid, low, high, starts, points, place, nearest);
  while (scanned < patience || nearest.rows[nearest.count - 1] < 0) {
    double least_gap = INFINITY;
    int face = 0;
    for (int axis = 0; axis < 3; axis++) {
      const double* edges = grid.edges[axis];
      const double below = low[axis] > 0 ? place[axis] - edges[low[axis] - 1] : INFINITY;
      const double above =
          high[axis] < grid.cells[axis] - 1 ? edges[high[axis]] - place[axis] : INFINITY;
      if (std::min(below, above) < least_gap) face = 2 * axis + (above < below);
      least_gap = std::min(least_gap, std::min(below, above));
    }
    if (!(least_gap * least_gap < nearest.farthest())) return;
    const int axis = face / 2;
    int slab_low[3] = {low[0], low[1], low[2]};
    int slab_high[3] = {high[0], high[1], high[2]};
    slab_low[axis] = slab_high[axis] = face % 2 ? ++high[axis] : --low[axis];
    scanned += scan_cells<WIDTH>(grid, slab_low, slab_high, starts, points, place, nearest);
  }
}

// As LocalFitParameters in gpumatch/tracking/local_fit.py, which gives the reasons.
struct FitSettings {
  double fewest, fewest_for_slopes, ridge, steps, freedom, round_weight;
};

constexpr double MEDIAN_SQUARE = 2.366;  // of a normal vector's length in three dimensions

// The upper median. It ranks by counting, which has no branches.
double median_of(const double* values, int count) {
  double median = 0;
  for (int one = 0; one < count; one++) {
    int rank = 0;
    for (int other = 0; other < count; other++)
      rank += (values[other] < values[one]) | ((values[other] == values[one]) & (other < one));
    median = rank == count / 2 ? values[one] : median;
  }
  return median;
}

// Replaces the lower triangle of a positive matrix with the inverse of its Cholesky factor.
template <int N>
void invert_factor(double (&matrix)[N][N]) {
  for (int i = 0; i < N; i++)
    for (int j = 0; j <= i; j++) {
      double sum = matrix[i][j];
      for (int k = 0; k < j; k++)
        sum -= matrix[i][k] * matrix[j][k];
      matrix[i][j] = i == j ? 1 / sqrt(sum) : sum * matrix[j][j];
    }
  for (int i = 1; i < N; i++)
    for (int j = 0; j < i; j++) {
      double sum = 0;
      for (int k = j; k < i; k++)
        sum += matrix[i][k] * matrix[k][j];
      matrix[i][j] = -sum * matrix[i][i];
    }
}

// The neighbours of one place, and the affine function that is fitted to their vectors.
struct LocalFit {
  int count = 0;
  double terms[MOST_NEIGHBOURS][4];  // 1, and the offset from the place over its RMS
  double values[3][MOST_NEIGHBOURS];
  double weights[MOST_NEIGHBOURS];
  double residuals[MOST_NEIGHBOURS][3];
  double coefficients[4][3] = {};
  double leverage = 0;  // the variance of the fit's value at the place, over that of one vector

  void scale_offsets() {
    double sum = 0;
    for (int n = 0; n < count; n++)
      sum += offset_square(n);
    const double scale = sum > 0 ? sqrt(count / sum) : 0;
    for (int n = 0; n < count; n++)
      for (int term = 1; term < 4; term++)
        terms[n][term] *= scale;
  }
  double offset_square(int n) const {
    return terms[n][1] * terms[n][1] + terms[n][2] * terms[n][2] + terms[n][3] * terms[n][3];
  }

  // Student's weights for the residuals, and less for the farther neighbours.
  void weigh(double freedom, double least_variance) {
    double squares[MOST_NEIGHBOURS];
    for (int n = 0; n < count; n++) {
      squares[n] = 0;
      for (int axis = 0; axis < 3; axis++) {
        double residual = values[axis][n];
        for (int term = 0; term < 4; term++)
          residual -= coefficients[term][axis] * terms[n][term];
        residuals[n][axis] = residual;
        squares[n] += residual * residual;
      }
    }
    const double variance = median_of(squares, count) / MEDIAN_SQUARE + least_variance;
    for (int n = 0; n < count; n++)
      weights[n] = 1 / ((freedom + squares[n] / variance) * (1 + offset_square(n)));
  }

  void solve(double ridge) {
    double normal[4][4] = {};
    double right[4][3] = {};
    for (int n = 0; n < count; n++)
      for (int i = 0; i < 4; i++) {
        const double weighted = weights[n] * terms[n][i];
        for (int j = 0; j <= i; j++)
          normal[i][j] += weighted * terms[n][j];
        for (int axis = 0; axis < 3; axis++)
          right[i][axis] += weighted * values[axis][n];
      }
    const double total = normal[0][0];
    for (int i = 1; i < 4; i++)
      normal[i][i] += ridge * total;
    invert_factor(normal);
    for (int i = 0; i < 4; i++)
      for (int axis = 0; axis < 3; axis++)
        coefficients[i][axis] = 0;
    leverage = 0;
    for (int k = 0; k < 4; k++) {
      leverage += normal[k][0] * normal[k][0] * total / count;
      for (int axis = 0; axis < 3; axis++) {
        double forward = 0;
        for (int j = 0; j <= k; j++)
          forward += normal[k][j] * right[j][axis];
        for (int i = 0; i <= k; i++)
          coefficients[i][axis] += normal[k][i] * forward;
      }
    }
  }

  // whitening (3, 3) receives the matrix that gives the error at the place a variance of 1.
  void whiten(int fitted_terms, double round_weight, double least_variance,
              double* whitening) const {
    double moments[3][3] = {};
    double total = 0;
    for (int n = 0; n < count; n++) {
      total += weights[n];
      for (int i = 0; i < 3; i++)
        for (int j = 0; j <= i; j++)
          moments[i][j] += weights[n] * residuals[n][i] * residuals[n][j];
    }
    const double spare = count - fitted_terms;
    const double widening = (1 + leverage) * count / spare / total / (spare + round_weight);
    const double sphere = (moments[0][0] + moments[1][1] + moments[2][2]) / 3;
    for (int i = 0; i < 3; i++) {
      for (int j = 0; j <= i; j++)
        moments[i][j] *= widening * spare;
      moments[i][i] += widening * round_weight * sphere + least_variance;
    }
    invert_factor(moments);
    for (int i = 0; i < 9; i++)
      whitening[i] = moments[i / 3][i % 3];
  }
};

}  // namespace

// Sorts (count, width) points by the cells of their first three coordinates. order (count) receives
// their rows, sorted their coordinates, and starts (cells + 1), which is zero, where each cell's
// begin.
EXPORT i64 sort_into_cells(const double* points, i64 count, i64 width, const double* edges,
                           const i64* shape, i64* starts, i64* order, double* sorted) {
  return guarded([&] {
    const Grid grid(edges, shape);
    std::vector<i64> cells(count);
    for (i64 row = 0; row < count; row++) {
      const double* at = points + row * width;
      cells[row] = grid.index(grid.cell_along(0, at[0]), grid.cell_along(1, at[1]),
                              grid.cell_along(2, at[2]));
      starts[cells[row]]++;
    }
    for (i64 cell = 1; cell <= shape[0] * shape[1] * shape[2]; cell++)
      starts[cell] += starts[cell - 1];
    for (i64 row = count - 1; row >= 0; row--) {
      const i64 to = --starts[cells[row]];
      order[to] = row;
      for (i64 axis = 0; axis < width; axis++)
        sorted[to * width + axis] = points[row * width + axis];
    }
    return count;
  });
}

// For each of (count, width) places, where width is 3 or 6: distances and rows (count, wanted)
// receive those of the nearest points, or infinity and -1. A search that has looked at `patience`
// points and rows of cells keeps what it has.
EXPORT i64 find_nearest(const double* places, i64 count, i64 width, const double* edges,
                        const i64* shape, const i64* starts, const i64* order, const double* sorted,
                        i64 wanted, i64 patience, double* distances, i64* rows) {
  const Grid grid(edges, shape);
  const auto search = width == 3 ? search_around<3> : search_around<6>;
  for (i64 place = 0; place < count; place++) {
    Nearest nearest = {distances + place * wanted, rows + place * wanted, wanted};
    std::fill_n(nearest.squares, wanted, INFINITY);
    std::fill_n(nearest.rows, wanted, -1);
    search(grid, starts, sorted, places + place * width, patience, nearest);
    for (i64 n = 0; n < wanted && nearest.rows[n] >= 0; n++) {
      nearest.squares[n] = sqrt(nearest.squares[n]);
      nearest.rows[n] = order[nearest.rows[n]];
    }
  }
  return count;
}

// For each of (count, 3) places, fits the vectors (m, 3) at the points (m, 3) that its row of
// neighbours (count, wanted) names. Those that are -1 or NaN are left out. fitted (count, 3) and
// whitening (count, 3, 3) are zero, and stay so where too few are left.
EXPORT i64 fit_locally(const double* places, i64 count, const i64* neighbours, i64 wanted,
                       const double* points, const double* vectors, const FitSettings* settings,
                       double least_variance, double* fitted, double* whitening) {
  for (i64 place = 0; place < count; place++) {
    LocalFit fit;
    for (i64 n = 0; n < wanted && fit.count < MOST_NEIGHBOURS; n++) {
      const i64 row = neighbours[place * wanted + n];
      if (row < 0 || isnan(vectors[3 * row])) continue;
      fit.terms[fit.count][0] = 1;
      for (int axis = 0; axis < 3; axis++) {
        fit.terms[fit.count][axis + 1] = points[3 * row + axis] - places[3 * place + axis];
        fit.values[axis][fit.count] = vectors[3 * row + axis];
      }
      fit.count++;
    }
    if (fit.count < settings->fewest) continue;
    fit.scale_offsets();
    const bool has_slopes = fit.count >= settings->fewest_for_slopes;
    for (int axis = 0; axis < 3; axis++)
      fit.coefficients[0][axis] = median_of(fit.values[axis], fit.count);
    fit.weigh(settings->freedom, least_variance);
    for (int step = 0; step < settings->steps; step++) {
      fit.solve(has_slopes ? settings->ridge : 1 / settings->ridge);
      fit.weigh(settings->freedom, least_variance);
    }
    for (int axis = 0; axis < 3; axis++)
      fitted[3 * place + axis] = fit.coefficients[0][axis];
    fit.whiten(has_slopes ? 4 : 1, settings->round_weight, least_variance, whitening + 9 * place);
  }
  return count;
}

// For each of (count, history, 3) tracks, extrapolated (count, filters, 3) receives each filter's
// next point. weights is (history + 1, filters, history), by the track's length.
EXPORT i64 extrapolate(const double* histories, const i64* lengths, i64 count, i64 history,
                       const double* weights, i64 filters, double* extrapolated) {
  for (i64 track = 0; track < count; track++) {
    const double* points = histories + track * history * 3;
    const double* last = points + (history - 1) * 3;
    const double* weight = weights + std::min(lengths[track], history) * filters * history;
    for (i64 filter = 0; filter < filters; filter++, weight += history) {
      double step[3] = {};
      for (i64 n = 0; n < history - 1; n++)
        for (int axis = 0; axis < 3; axis++)
          step[axis] += weight[n] * (points[3 * n + axis] - last[axis]);
      for (int axis = 0; axis < 3; axis++)
        *extrapolated++ = last[axis] + step[axis];
    }
  }
  return count;
}
