// Stage 6: fit each tuple with its least-squares point, and keep those that are candidates.
//
// gpumatch/engine/reference/fit.py does the same operations in the same order, and fused multiply-add is off, so all
// back ends agree bit for bit.

// What a candidate must satisfy. A bound that does not apply is infinite.
struct Limits {
  double centre[3];
  double lower[3], upper[3];  // the box, in the user's coordinates
  double start[3], axis[3];   // a cylinder, relative to the centre; its length is 0 if there is none
  double length, inner_squared, outer_squared;
  double max_error, max_size_ratio;
  double min_sine_squared;  // that some two rays must exceed; 0 for none
};

// The points that a slab owns, relative to the centre, and its voxels. Neighbouring slabs share their bounds
// exactly, so a tuple that several voxels find is kept by one.
struct Ownership {
  double lower[3], upper[3];
  double corner[3], per_length[3];
  i64 shape[3];

  INLINE i64 cell(int axis, double at) const {
    const double place = (at - corner[axis]) * per_length[axis];
    return place < 1 ? 0 : place >= shape[axis] ? shape[axis] - 1 : (i64)place;
  }
  INLINE bool owns(int voxel, double x, double y, double z) const {
    return lower[0] <= x && x < upper[0] && lower[1] <= y && y < upper[1] && lower[2] <= z && z < upper[2] &&
           (cell(0, x) * shape[1] + cell(1, y)) * shape[2] + cell(2, z) == voxel;
  }
};

INLINE bool in_volume(const Limits& limits, double x, double y, double z) {
  if (limits.length > 0) {
    const double px = x - limits.start[0], py = y - limits.start[1], pz = z - limits.start[2];
    const double along = px * limits.axis[0] + py * limits.axis[1] + pz * limits.axis[2];
    const double rx = px - along * limits.axis[0], ry = py - along * limits.axis[1];
    const double rz = pz - along * limits.axis[2], squared = rx * rx + ry * ry + rz * rz;
    return 0 <= along && along <= limits.length && limits.inner_squared <= squared && squared <= limits.outer_squared;
  }
  x += limits.centre[0], y += limits.centre[1], z += limits.centre[2];
  return limits.lower[0] <= x && x <= limits.upper[0] && limits.lower[1] <= y && y <= limits.upper[1] &&
         limits.lower[2] <= z && z <= limits.upper[2];
}

INLINE bool is_wide(const Ray* rays, const int* row, i64 cameras, double min_sine_squared) {
  for (i64 second = 1; second < cameras; second++)
    for (i64 first = 0; first < second; first++) {
      if (row[first] < 0 || row[second] < 0) continue;
      const double *a = rays[row[first]].direction, *b = rays[row[second]].direction;
      const double x = a[1] * b[2] - a[2] * b[1], y = a[2] * b[0] - a[0] * b[2], z = a[0] * b[1] - a[1] * b[0];
      if (x * x + y * y + z * z > min_sine_squared) return true;
    }
  return false;
}

// rows (*count, cameras) are ray numbers or -1. runs (*count) is where each was found; `voxel_mask` takes the voxel
// from that. tolerances_squared and weights have one number per camera. A weight of 1 changes no bit. Candidates go to
// kept_rows (capacity, cameras) and kept_fits (capacity, 4): x, y, z and the RMS error.
KERNEL fit_tuples(const Ray* rays, const int* rows, const u64* count, i64 cameras, Limits limits,
                  const double* tolerances_squared, const double* weights, MAYBE const int* runs, i64 voxel_mask,
                  Ownership ownership, int* kept_rows, double* kept_fits, i64 capacity, u64* length) {
  SharedList list(length, capacity);
  const i64 tuples = length_of(count, capacity);
  FOR_EACH (i, tuples) {
    const int* row = rows + i * cameras;
    for (i64 c = 0; c < cameras && i + 4 < tuples; c++)
      if (row[4 * cameras + c] >= 0) prefetch(rays + row[4 * cameras + c]);
    double xx = 0, yy = 0, zz = 0, xy = 0, xz = 0, yz = 0, bx = 0, by = 0, bz = 0, heaviest = 0, lightest = 1;
    for (i64 c = 0; c < cameras; c++) {
      if (row[c] < 0) continue;
      const Ray& ray = rays[row[c]];
      const double u = ray.direction[0], v = ray.direction[1], w = ray.direction[2];
      const double g = weights[c];
      xx += g * (1 - u * u), yy += g * (1 - v * v), zz += g * (1 - w * w);
      xy -= g * (u * v), xz -= g * (u * w), yz -= g * (v * w);
      bx += g * ray.foot[0], by += g * ray.foot[1], bz += g * ray.foot[2];
      heaviest = larger(heaviest, g), lightest = smaller(lightest, g);
    }
    const double cxx = yy * zz - yz * yz, cyy = xx * zz - xz * xz, czz = xx * yy - xy * xy;
    const double cxy = xz * yz - xy * zz, cxz = xy * yz - xz * yy, cyz = xy * xz - xx * yz;
    const double determinant = xx * cxx + xy * cxy + xz * cxz;
    if (!(determinant > 1e-12 * heaviest * heaviest * lightest)) continue;
    const double x = (cxx * bx + cxy * by + cxz * bz) / determinant;
    const double y = (cxy * bx + cyy * by + cyz * bz) / determinant;
    const double z = (cxz * bx + cyz * by + czz * bz) / determinant;
    if ((runs && !ownership.owns(runs[i] & (int)voxel_mask, x, y, z)) || !in_volume(limits, x, y, z)) continue;

    bool passes = true;
    double sum = 0, members = 0, smallest = 1e308, largest = 0;
    for (i64 c = 0; c < cameras; c++) {
      if (row[c] < 0) continue;
      const Ray& ray = rays[row[c]];
      const double u = ray.direction[0], v = ray.direction[1], w = ray.direction[2];
      const double px = x - ray.foot[0], py = y - ray.foot[1], pz = z - ray.foot[2];
      const double along = px * u + py * v + pz * w;
      const double rx = px - along * u, ry = py - along * v, rz = pz - along * w;
      const double squared = rx * rx + ry * ry + rz * rz;
      passes &= squared <= tolerances_squared[c] && along <= ray.stop;
      sum += weights[c] * squared, members += 1;
      smallest = ray.size < smallest ? ray.size : smallest;
      largest = ray.size > largest ? ray.size : largest;
    }
    if (!passes || !(largest <= smallest * limits.max_size_ratio)) continue;
    if (limits.min_sine_squared > 0 && !is_wide(rays, row, cameras, limits.min_sine_squared)) continue;
    const double error = sqrt(sum / members);
    const Slot slot = list.append(error < limits.max_error);
    if (!slot.taken) continue;
    for (i64 c = 0; c < cameras; c++) kept_rows[slot.at * cameras + c] = row[c];
    double* fit = kept_fits + 4 * slot.at;
    fit[0] = x + limits.centre[0], fit[1] = y + limits.centre[1], fit[2] = z + limits.centre[2];
    fit[3] = error;
  }
}
