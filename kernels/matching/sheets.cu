// Stages 1 to 3 in a coarse voxel: the rays visit the cells of sheets, and are ordered by them.
//
// A sheet is a projection of the slab. A camera's own is seen from near its centre, so each of its
// rays is nearly a point there. The first two cameras share one with a single axis, which is the
// angle about the line between their centres. Each ray covers all that its own stretch within the
// slab projects to, so nothing is lost however far it strays from that centre.
//
// Points count from the slab's centre, and places on a sheet run from 0 to LAST_UNIT.

constexpr float LAST_UNIT = 65535;  // so that two coordinates fit one word
constexpr float LEAST_DIRECTION =
    1e-12f;  // along an axis; it moves a ray by nothing, and can divide

// A point p lies at u.p / (1 + w.p) + u[3], and the same for v.
struct Sheet {
  float u[4], v[4], w[3];
  float stretch;   // the most units by which a step of unit length moves it, where 1 + w.p is 1
  float distance;  // from a ray, of the points that must find it
  float nearer;    // the most by which 1 + w.p differs over that distance
  float per_unit;  // cells
  int camera;
  int columns;  // of cells
  int first_run;
};

INLINE float on_sheet(float place) { return place > LAST_UNIT ? LAST_UNIT : place > 0 ? place : 0; }
INLINE int cell_at(const Sheet& sheet, float place) {
  return (int)(on_sheet(place) * sheet.per_unit);
}

struct Projected {
  float u, v, depth;
};

// A ray's stretch within the slab, from `enter` to `leave` along it.
struct Chord {
  float foot[3], direction[3];
  float enter, leave;

  INLINE Chord(const float* row, const SearchBox& box) {
    const float* c = box.centre;
    const float mx = row[3] - (c[1] * row[2] - c[2] * row[1]);
    const float my = row[4] - (c[2] * row[0] - c[0] * row[2]);
    const float mz = row[5] - (c[0] * row[1] - c[1] * row[0]);
    foot[0] = row[1] * mz - row[2] * my;
    foot[1] = row[2] * mx - row[0] * mz;
    foot[2] = row[0] * my - row[1] * mx;
    leave = box.half[0] + box.half[1] + box.half[2] + 3 * box.reach;
    enter = -leave;
    for (int axis = 0; axis < 3; axis++) {
      direction[axis] = row[axis];
      const float per_speed =
          1 / (fabsf(row[axis]) < LEAST_DIRECTION ? LEAST_DIRECTION : row[axis]);
      const float half = per_speed < 0 ? -(box.half[axis] + box.reach) : box.half[axis] + box.reach;
      const float first = (-half - foot[axis]) * per_speed;
      const float last = (half - foot[axis]) * per_speed;
      enter = first > enter ? first : enter;
      leave = last < leave ? last : leave;
    }
  }

  INLINE Projected on(const Sheet& sheet, float along) const {
    const float x = foot[0] + along * direction[0];
    const float y = foot[1] + along * direction[1];
    const float z = foot[2] + along * direction[2];
    const float depth = 1 + sheet.w[0] * x + sheet.w[1] * y + sheet.w[2] * z;
    return {(sheet.u[0] * x + sheet.u[1] * y + sheet.u[2] * z) / depth + sheet.u[3],
            (sheet.v[0] * x + sheet.v[1] * y + sheet.v[2] * z) / depth + sheet.v[3], depth};
  }
};

// sample (cameras, size, 6) receives lines from all over each camera's part of the slab's table.
KERNEL sample_lines(const float* lines, const u64* counts, Keys keys, i64 size, float* sample) {
  FOR_EACH (i, keys.cameras * size) {
    const i64 camera = i / size;
    const i64 place = camera * keys.stride + (i64)counts[camera] * (i % size) / size;
    for (int column = 0; column < 6; column++)
      sample[6 * i + column] = counts[camera] ? lines[column * keys.pitch() + place] : 0;
  }
}

// Traverses the rays of `size` sheets. A visit is a run above a place in the slab's table.
//
// A ray of the first two visits the first cell that it covers, and its mark is the last. Any other
// visits all, and its mark is its middle. spans (size), which start at zero, receive the most cells
// that a ray of the first kind covers, and the most units that one of the second strays.
KERNEL visit_cells(const float* rows, const u64* counts, Keys keys, SearchBox box,
                   const Sheet* sheets, i64 size, int* marks, int* spans, u64* visits, i64 capacity,
                   u64* length) {
  SharedList list(length, capacity);
  for (i64 member = 0; member < size; member++) {
    const Sheet sheet = sheets[member];
    int widest = 0;
    FOR_EACH (i, (i64)counts[sheet.camera]) {
      const i64 place = (i64)sheet.camera * keys.stride + i;
      const Chord chord(rows + 8 * place, box);
      if (!(chord.enter <= chord.leave)) continue;
      const Projected one = chord.on(sheet, chord.enter);
      const Projected other = chord.on(sheet, chord.leave);
      const float depth = (one.depth < other.depth ? one.depth : other.depth) - sheet.nearer;
      const float margin = sheet.stretch * sheet.distance / depth;
      const float u = (one.u + other.u) / 2;
      const float v = (one.v + other.v) / 2;
      const float half_u = fabsf(one.u - u);
      const float half_v = fabsf(one.v - v);
      const int left = cell_at(sheet, u - half_u - margin);
      int right = cell_at(sheet, u + half_u + margin);
      int top = 0;
      int bottom = 0;
      int span = right - left;
      if (member < 2) {
        marks[place] = right;
        right = left;
      } else {
        marks[place] = (int)(on_sheet(u) + 0.5f) | (int)((u32)(int)(on_sheet(v) + 0.5f) << 16);
        top = cell_at(sheet, v - half_v - margin);
        bottom = cell_at(sheet, v + half_v + margin);
        span = (int)on_sheet(sqrtf(half_u * half_u + half_v * half_v)) + 2;  // with both roundings
      }
      widest = span > widest ? span : widest;
      for (int row = top; row <= bottom; row++)
        for (int column = left; column <= right; column++) {
          const Slot slot = list.append(1);
          if (!slot.taken) return;
          const int run = sheet.first_run + row * sheet.columns + column;
          visits[slot.at] = (u64)run << 32 | (u64)place;
        }
    }
    if (widest) raise_to(spans + member, widest);
  }
}

// places and sorted_marks (count) receive those of each sorted visit.
KERNEL index_cells(const u64* visits, i64 count, const int* marks, int* places, int* sorted_marks) {
  FOR_EACH (i, count) {
    places[i] = (int)visits[i];
    sorted_marks[i] = marks[(int)visits[i]];
  }
}

// columns (6, pitch) receives the lines of the first *count sorted visits, about the slab's centre.
KERNEL gather_lines(const int* places, const int* count, const float* rows, SearchBox box,
                    float* columns, i64 pitch) {
  const i64 lines = *count;
  FOR_LANES (i, lines) {
    Floats row[6];
    gather_rows<6>(rows, load(places + i, first_lanes(lines - i)), row);
    write_line(columns + i, pitch, line_about(row, splat(box.centre)),
               [](float* to, Floats value) { store(to, value); });
  }
}
