// The search for neighbours: a sort by cell, and a scan of runs.
//
// Points have 3 coordinates, or 6 of which the last three count in the distances only.
// tracking/backends/numpy_neighbours.py does the same operations in the same order.

// A grid whose cells have any widths. Its `edges` are those between the cells, axis after axis.
struct CellGrid {
  int cells[3];
};

INLINE const double* edges_along(const CellGrid& grid, const double* edges, int axis) {
  return edges + (axis > 0 ? grid.cells[0] - 1 : 0) + (axis > 1 ? grid.cells[1] - 1 : 0);
}

INLINE int cell_along(const CellGrid& grid, const double* edges, int axis, double at) {
  const double* own = edges_along(grid, edges, axis);
  int cell = 0;
  for (int left = grid.cells[axis] - 1; left > 0; left /= 2)  // without branches to mispredict
    cell += (left - left / 2) & -(int)(own[cell + left / 2] <= at);
  return cell;
}

INLINE i64 cell_index(const CellGrid& grid, int x, int y, int z) {
  return ((i64)x * grid.cells[1] + y) * grid.cells[2] + z;
}

// items (count) receives each point's cell above its row.
SPREAD_KERNEL code_points(const double* points, i64 count, i64 width, CellGrid grid,
                          const double* edges, u64* items) {
  FOR_SHARE (row, count) {
    const double* at = points + row * width;
    const i64 cell =
        cell_index(grid, cell_along(grid, edges, 0, at[0]), cell_along(grid, edges, 1, at[1]),
                   cell_along(grid, edges, 2, at[2]));
    items[row] = (u64)cell << 32 | (u64)row;
  }
}

// sorted (count, width) receives the points in the order of the items.
SPREAD_KERNEL take_points(const double* points, const u64* items, i64 count, i64 width,
                          double* sorted) {
  FOR_SHARE (i, count)
    for (i64 axis = 0; axis < width; axis++)
      sorted[i * width + axis] = points[index_of(items[i], 32) * width + axis];
}

// The nearest points so far, in order, and the cells that they have been sought in.
template <int WIDTH>
struct NearestPoints {
  const i64* starts;
  const double* points;
  double* squares;
  i64* rows;
  i64 wanted;
  double place[WIDTH];
  double farthest;
  i64 scanned;  // points, and rows of cells

  INLINE void offer(double square, i64 row) {
    i64 at = wanted - 1;
    for (; at > 0 && squares[at - 1] > square; at--) {
      squares[at] = squares[at - 1];
      rows[at] = rows[at - 1];
    }
    squares[at] = square;
    rows[at] = row;
    farthest = squares[wanted - 1];
  }

  INLINE void scan(const CellGrid& grid, const int (&low)[3], const int (&high)[3]) {
    for (int x = low[0]; x <= high[0]; x++)
      for (int y = low[1]; y <= high[1]; y++) {
        const i64 first = starts[cell_index(grid, x, y, low[2])];
        const i64 end = starts[cell_index(grid, x, y, high[2]) + 1];
        for (i64 row = first; row < end; row++) {
          double square = 0;
          for (int axis = 0; axis < WIDTH; axis++) {
            const double gap = points[row * WIDTH + axis] - place[axis];
            square += gap * gap;
          }
          if (square < farthest) offer(square, row);
        }
        scanned += end - first + 1;
      }
  }

  // Widens a box of cells at its nearest face, until no nearer point can lie beyond any.
  INLINE void search(const CellGrid& grid, const double* edges, const double* at, i64 patience) {
    int low[3], high[3], slab_low[3], slab_high[3];
    for (int axis = 0; axis < WIDTH; axis++)
      place[axis] = at[axis];
    for (int axis = 0; axis < 3; axis++)
      slab_low[axis] = slab_high[axis] = low[axis] = high[axis] =
          cell_along(grid, edges, axis, place[axis]);
    farthest = endless();
    scanned = 0;
    while (true) {
      scan(grid, slab_low, slab_high);
      if (scanned >= patience && farthest < endless()) return;
      double least_gap = endless();
      int face = 0;
      for (int axis = 0; axis < 3; axis++) {
        const double* own = edges_along(grid, edges, axis);
        const bool is_last = high[axis] == grid.cells[axis] - 1;
        const double under = low[axis] ? place[axis] - own[low[axis] - 1] : endless();
        const double over = is_last ? endless() : own[high[axis]] - place[axis];
        face = smaller(under, over) < least_gap ? 2 * axis + (over < under) : face;
        least_gap = smaller(least_gap, smaller(under, over));
      }
      if (!(least_gap * least_gap < farthest)) return;
      for (int axis = 0; axis < 3; axis++) {
        low[axis] -= face == 2 * axis;
        high[axis] += face == 2 * axis + 1;
        slab_low[axis] = face == 2 * axis + 1 ? high[axis] : low[axis];
        slab_high[axis] = face == 2 * axis ? low[axis] : high[axis];
      }
    }
  }
};

// For each of (count, width) places, distances and rows (count, wanted) receive those of the
// nearest points, or infinity and -1. starts (cells + 1) has where each cell's sorted points begin.
// A search that has looked at `patience` points and rows of cells keeps what it has.
SPREAD_KERNEL find_nearest(const double* places, i64 count, i64 width, CellGrid grid,
                           const double* edges, const i64* starts, const u64* items,
                           const double* sorted, i64 wanted, i64 patience, double* distances,
                           i64* rows) {
  FOR_SHARE (i, count) {
    double* squares = distances + i * wanted;
    i64* found = rows + i * wanted;
    for (i64 n = 0; n < wanted; n++) {
      squares[n] = endless();
      found[n] = -1;
    }
    if (width == 3)
      NearestPoints<3>{starts, sorted, squares, found, wanted, {}, 0, 0}.search(
          grid, edges, places + 3 * i, patience);
    else
      NearestPoints<6>{starts, sorted, squares, found, wanted, {}, 0, 0}.search(
          grid, edges, places + 6 * i, patience);
    for (i64 n = 0; n < wanted && found[n] >= 0; n++) {
      squares[n] = sqrt(squares[n]);
      found[n] = index_of(items[found[n]], 32);
    }
  }
}
