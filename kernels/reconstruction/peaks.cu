// From the residual images to new particles: peaks, their places, their rays, and their matches.
//
// reconstruction/backends/numpy_peaks.py does the same operations in the same order.

constexpr int PEAK_WORDS = 6;             // its place in the buffer of images, and its cross
constexpr float LEAST_NEIGHBOUR = 0.02f;  // of a peak, so that it has a logarithm
constexpr float LEAST_CURVATURE = 1e-9f;  // of that logarithm, for a flat top
constexpr int NODES = 65;                 // along each side of a camera's table of rays

INLINE int unflagged(int pixel) { return pixel & IGNORED ? 0 : pixel >> 2; }

// Lists one camera's pixels that reach their tile's threshold and top their four neighbours, in any
// order, after those of the cameras before it. A row of peaks (capacity, 6) receives the pixel's
// place in the buffer, its light, and that to its left, to its right, above it and under it.
// counts (cameras) start at zero, and count on past the capacity.
SPREAD_KERNEL list_peaks(const int* images, const Sensor* sensors, i64 camera,
                         const int* thresholds, i64 capacity, u64* counts, int* peaks) {
  const Sensor sensor = sensors[camera];
  i64 earlier = 0;
  for (i64 other = 0; other < camera; other++)
    earlier += counts[other];
  FOR_TEAMS (item, Segment::count(sensor.width, sensor.height)) {
    const Segment segment(item, sensor.width);
    const int* own = thresholds + sensor.first_tile + segment.y / TILE * sensor.columns;
    const int* row = images + pixel_at(sensor, 0, segment.y);
    for (int x = segment.first; x < segment.end; x += STRIP)
      for (u32 high = columns_reaching(load_strip(row + x), 4 * own[x / TILE]); high;
           high &= high - 1) {
        const int* at = row + x + lowest_bit(high);
        const int peak = unflagged(*at);
        const int left = unflagged(at[-1]);
        const int right = unflagged(at[1]);
        const int above = unflagged(at[-sensor.pitch]);
        const int under = unflagged(at[sensor.pitch]);
        if (!((peak > 0) & (peak >= left) & (peak > right) & (peak >= above) & (peak > under)))
          continue;
        const i64 ticket = earlier + next_ticket(counts + camera);
        if (ticket >= capacity) continue;
        int* to = peaks + PEAK_WORDS * ticket;
        to[0] = (int)(at - images);
        to[1] = peak;
        to[2] = left;
        to[3] = right;
        to[4] = above;
        to[5] = under;
      }
  }
}

// The library's logarithm differs between devices. This is within 1e-6 of it, from LEAST_NEIGHBOUR
// to 1: the series of 2 artanh z, for the share's eighth root.
INLINE float log_of_share(float share) {
  const float root = sqrtf(sqrtf(sqrtf(share > LEAST_NEIGHBOUR ? share : LEAST_NEIGHBOUR)));
  const float z = (root - 1) / (root + 1);
  float sum = 0;
  for (int power = 9; power > 0; power -= 2)
    sum = sum * (z * z) + 1.0f / power;
  return 16 * z * sum;
}

// The same for the exponential, from 0 to 1.
INLINE float small_exponential(float x) {
  float sum = 1;
  for (int power = 9; power > 0; power--)
    sum = 1 + sum * x * (1.0f / power);
  return sum;
}

// A three-point Gaussian fit along each axis. places (count, 2) count from the centre of a camera's
// first pixel. heights and columns (count) receive each peak's top, and its camera.
SPREAD_KERNEL fit_peaks(const int* peaks, i64 count, const Sensor* sensors, i64 cameras,
                        double* places, double* heights, u8* columns) {
  FOR_SHARE (i, count) {
    const int* peak = peaks + PEAK_WORDS * i;
    int camera = 0;
    while (camera + 1 < cameras && sensors[camera + 1].first <= peak[0])
      camera++;
    const int within = peak[0] - sensors[camera].first;
    const int pitch = sensors[camera].pitch;
    const int pixel[2] = {within % pitch - MARGIN, within / pitch - MARGIN};
    float logs[4];
    for (int side = 0; side < 4; side++)
      logs[side] = log_of_share((float)peak[2 + side] / (float)peak[1]);
    float rise = 0;
    for (int axis = 0; axis < 2; axis++) {
      const float fall = logs[2 * axis] - logs[2 * axis + 1];
      const float sum = logs[2 * axis] + logs[2 * axis + 1];
      const float offset = fall / 2 / (sum < -LEAST_CURVATURE ? sum : -LEAST_CURVATURE);
      places[2 * i + axis] = pixel[axis] + (double)offset;
      rise -= fall / 4 * offset;
    }
    heights[i] = (float)peak[1] * small_exponential(rise);
    columns[i] = (u8)camera;
  }
}

// A parabola through the three nodes about a place, which is counted in nodes.
struct Stencil {
  int first;
  double weights[3];
  INLINE Stencil(double place) {
    const int nearest = (int)smaller(larger(place + 0.5, 1), NODES - 2);
    const double t = place - nearest;
    first = nearest - 1;
    weights[0] = t * (t - 1) / 2;
    weights[1] = 1 - t * t;
    weights[2] = t * (t + 1) / 2;
  }
};

// origins and directions (count, 3) receive each peak's ray, from its camera's table of nodes
// (cameras, NODES, NODES, 6). scales (cameras, 2, 2) turn u and v into nodes: a factor, and a term.
SPREAD_KERNEL trace_peaks(const double* places, const u8* columns, i64 count, const double* nodes,
                          const double* scales, double* origins, double* directions) {
  FOR_SHARE (i, count) {
    const double* scale = scales + 4 * columns[i];
    const Stencil across(places[2 * i] * scale[0] + scale[1]);
    const Stencil down(places[2 * i + 1] * scale[2] + scale[3]);
    const double* corner = nodes + 6 * ((columns[i] * NODES + down.first) * NODES + across.first);
    double ray[6] = {};
    for (int y = 0; y < 3; y++)
      for (int x = 0; x < 3; x++)
        for (int k = 0; k < 6; k++)
          ray[k] += down.weights[y] * across.weights[x] * corner[6 * (y * NODES + x) + k];
    for (int axis = 0; axis < 3; axis++) {
      origins[3 * i + axis] = ray[axis];
      directions[3 * i + axis] = ray[3 + axis];
    }
  }
}

// As NewParticles in reconstruction/backends/residuals.py.
struct Birth {
  double centre[3], unit;
  double share;
  i64 iteration;
};

// Makes particles (count) of matches. Their rows (count, cameras) are -1 or numbers among the rays,
// whose sizes are the peaks' heights.
SPREAD_KERNEL start_particles(const Ray* rays, const int* rows, const double* fits, i64 count,
                              i64 cameras, Birth birth, Particle* particles) {
  FOR_SHARE (i, count) {
    double lowest = LARGEST_PEAK;
    for (i64 at = i * cameras; at < (i + 1) * cameras; at++)
      if (rows[at] >= 0) lowest = smaller(lowest, rays[rows[at]].size);
    Particle p = {};
    p.x = (float)((fits[4 * i] - birth.centre[0]) / birth.unit);
    p.y = (float)((fits[4 * i + 1] - birth.centre[1]) / birth.unit);
    p.z = (float)((fits[4 * i + 2] - birth.centre[2]) / birth.unit);
    p.brightness = (float)(birth.share * lowest);
    p.iteration = (int)birth.iteration;
    p.state = MOVING;
    particles[i] = p;
  }
}
