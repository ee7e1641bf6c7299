// Stages 1 to 3 in a coarse voxel: the rays visit the cells of sheets, and are ordered by them.
//
// A sheet is a projection of the slab onto one axis: the angle about the line from the first
// camera's centre to a further one's. So each ray of those two is nearly a point there. It covers
// all that its own stretch within the slab projects to, so nothing is lost however far it strays.
//
// Points count from the slab's centre, and places on a sheet are in cells.

// Along an axis; it moves a ray by nothing, and can divide.
constexpr float LEAST_DIRECTION = 1e-12f;
constexpr int NO_COVER = -1;  // of a ray that misses the slab

constexpr float LEAST_AHEAD = 0.7f;  // of a direction, along its camera's line of sight

// A point p lies at u.p / (1 + w.p) + u[3].
struct Sheet {
  float u[4], w[3];
  float stretch;     // the most cells by which a step of unit length moves it, where 1 + w.p is 1
  float reaches[2];  // of the first camera, and of the further one
  float nearer;      // the most by which 1 + w.p differs over those
  float axes[3][3];  // orthonormal rows, of which the last is the further camera's line of sight
  int cameras[2];
  int cells, first_run;
  int widest;  // cells that a ray may cover, beyond which all windows would be slow
};

INLINE Vector in_axes(const Sheet& sheet, Vector v) {
  return {dot(splat(sheet.axes[0]), v), dot(splat(sheet.axes[1]), v), dot(splat(sheet.axes[2]), v)};
}

// The stretches of some rays within the slab, from `enter` to `leave` along them.
struct Chord {
  Vector foot, direction;
  Floats enter, leave;

  INLINE Chord(const Line& line, const SearchBox& box) : direction(line.direction) {
    foot = cross(direction, line.moment_about(splat(box.centre)));
    leave = splat(box.half[0] + box.half[1] + box.half[2] + 3 * box.reach);
    enter = -leave;
    clip(foot.x, direction.x, box.half[0] + box.reach);
    clip(foot.y, direction.y, box.half[1] + box.reach);
    clip(foot.z, direction.z, box.half[2] + box.reach);
  }

  INLINE void clip(Floats start, Floats speed, float half) {
    const Floats slowest = splat(LEAST_DIRECTION);
    const Floats per_speed = 1.0f / choose(at_most(magnitude(speed), slowest), slowest, speed);
    const Floats one = (-half - start) * per_speed;
    const Floats other = (half - start) * per_speed;
    enter = most(enter, least(one, other));
    leave = least(leave, most(one, other));
  }

  // The first cell that each covers, and the last one in the upper half.
  INLINE Ints cover(const Sheet& sheet, float reach) const {
    const Vector one = foot + direction * enter;
    const Vector other = foot + direction * leave;
    const Floats one_depth = add_dot(splat(1.0f), splat(sheet.w), one);
    const Floats other_depth = add_dot(splat(1.0f), splat(sheet.w), other);
    const Floats from = dot(splat(sheet.u), one) / one_depth + sheet.u[3];
    const Floats to = dot(splat(sheet.u), other) / other_depth + sheet.u[3];
    const Floats margin = sheet.stretch * reach / (least(one_depth, other_depth) - sheet.nearer);
    const auto cell_at = [&](Floats place) {
      return truncate(least(most(place, splat(0.0f)), splat((float)(sheet.cells - 1))));
    };
    const Ints cells = cell_at(least(from, to) - margin) | cell_at(most(from, to) + margin) << 16;
    return choose(at_most(enter, leave), cells, splat(NO_COVER));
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

// covers (count, 2, stride) receives what the rays of each sheet's two cameras cover. chords (2,
// stride) receives where those of the first camera enter the slab, and where they leave it.
KERNEL cover_cells(const float* lines, const u64* counts, Keys keys, SearchBox box,
                   const Sheet* sheets, i64 count, int* covers, float* chords) {
  for (i64 row = 0; row < 2 * count; row++) {
    const Sheet sheet = sheets[row / 2];
    const i64 camera = row % 2 ? sheet.cameras[1] : sheet.cameras[0];
    const float reach = row % 2 ? sheet.reaches[1] : sheet.reaches[0];
    FOR_LANES (i, (i64)counts[camera]) {
      const Chord chord(load_lines(lines + camera * keys.stride + i, keys.pitch()), box);
      store(covers + row * keys.stride + i, chord.cover(sheet, reach));
      if (row) continue;
      store(chords + i, chord.enter);
      store(chords + keys.stride + i, chord.leave);
    }
  }
}

// Each ray of a sheet's further camera visits the first cell that it covers. A visit is a run above
// a place in the slab's table. spans (count), which start at zero, receive the most further cells
// that a ray covers.
KERNEL visit_cells(const int* covers, const u64* counts, Keys keys, const Sheet* sheets, i64 count,
                   int* spans, u64* visits, i64 capacity, u64* length) {
  SharedList list(length, capacity);
  for (i64 number = 0; number < count; number++) {
    const i64 camera = sheets[number].cameras[1];
    const int first_run = sheets[number].first_run;
    int widest = 0;
    FOR_EACH (i, (i64)counts[camera]) {
      const int cover = covers[(2 * number + 1) * keys.stride + i];
      if (cover == NO_COVER) continue;
      const int first = cover & 0xffff;
      widest = (cover >> 16) - first > widest ? (cover >> 16) - first : widest;
      const Slot slot = list.append(1);
      if (slot.taken) visits[slot.at] = (u64)(first_run + first) << 32 | (camera * keys.stride + i);
    }
    if (widest) raise_to(spans + number, widest);
  }
}

// places (capacity) receives those of the sorted visits.
KERNEL index_cells(const u64* visits, const u64* length, i64 capacity, int* places) {
  FOR_EACH (i, length_of(length, capacity))
    places[i] = (int)visits[i];
}

// columns (4, pitch) receives the rays at those places in their sheets' axes: where each crosses
// the plane of the first two, and its slopes. One that is steeper than rounding allows counts as
// too wide in `spans`.
KERNEL gather_lines(const int* places, const int* starts, const float* rows, SearchBox box,
                    const Sheet* sheets, i64 count, float* columns, i64 pitch, int* spans) {
  for (i64 number = 0; number < count; number++) {
    const Sheet sheet = sheets[number];
    const int first = starts[sheet.first_run];
    const int lines = starts[sheet.first_run + sheet.cells] - first;
    Mask is_steep = 0;
    FOR_LANES (i, lines) {
      const Mask live = first_lanes(lines - i);
      Floats row[6];
      gather_rows<6>(rows, load(places + first + i, live), row);
      const Line line = line_about(row, splat(box.centre));
      const Vector foot = in_axes(sheet, cross(line.direction, line.moment));
      const Vector direction = in_axes(sheet, line.direction);
      is_steep |= live & at_most(magnitude(direction.z), splat(LEAST_AHEAD));
      const Floats slope_x = direction.x / direction.z;
      const Floats slope_y = direction.y / direction.z;
      float* to = columns + first + i;
      store(to, mul_add(-slope_x, foot.z, foot.x));
      store(to + pitch, mul_add(-slope_y, foot.z, foot.y));
      store(to + 2 * pitch, slope_x);
      store(to + 3 * pitch, slope_y);
    }
    if (is_steep) raise_to(spans + number, sheet.widest + 1);
  }
}
