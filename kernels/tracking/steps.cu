// One step of all tracks: their predictions, their plain links, and what they learn from the step.
//
// tracking/backends/numpy_steps.py does the same operations in the same order.

constexpr int HISTORY = 6;  // points of a track, the newest last
constexpr int FILTERS = 5;  // among which a track chooses
constexpr int EXTRAPOLATIONS = FILTERS + 2;

// One extrapolation of a history, by (HISTORY) weights.
INLINE Point extrapolated_by(const double* weights, const double* history) {
  const double* last = history + 3 * (HISTORY - 1);
  Point step = {0, 0, 0};
  for (int n = 0; n < HISTORY - 1; n++) {
    step.x += weights[n] * (history[3 * n] - last[0]);
    step.y += weights[n] * (history[3 * n + 1] - last[1]);
    step.z += weights[n] * (history[3 * n + 2] - last[2]);
  }
  return {last[0] + step.x, last[1] + step.y, last[2] + step.z};
}

// A track's weights, in a table (HISTORY + 1, EXTRAPOLATIONS, HISTORY) that goes by its length.
INLINE const double* weights_for(const double* table, i64 length, i64 filter) {
  return table + ((length < HISTORY ? length : HISTORY) * EXTRAPOLATIONS + filter) * HISTORY;
}

// points (count, 3) receives each of (count, HISTORY, 3) histories' next point, by its own filter.
SPREAD_KERNEL extrapolate_tracks(const double* histories, const i64* lengths, const i64* filters,
                                 i64 count, const double* weights, double* points) {
  FOR_SHARE (i, count) {
    const Point next =
        extrapolated_by(weights_for(weights, lengths[i], filters[i]), histories + 3 * HISTORY * i);
    points[3 * i] = next.x;
    points[3 * i + 1] = next.y;
    points[3 * i + 2] = next.z;
  }
}

// filters and least (count) receive each track's filter of the least roughness, and that roughness.
SPREAD_KERNEL choose_filters(const double* roughness, i64 count, i64* filters, double* least) {
  FOR_SHARE (i, count) {
    const double* own = roughness + FILTERS * i;
    int best = 0;
    for (int filter = 1; filter < FILTERS; filter++)
      best = own[filter] < own[best] ? filter : best;
    filters[i] = best;
    least[i] = own[best];
  }
}

// The misses of (count) links from the predictions of `ends` to the points in `rows`. squares
// receives their squared lengths in widths, by the lower triangle `shape` (3, 3) and each
// prediction's scale. steps receives their squared lengths from the tracks' last points.
SPREAD_KERNEL measure_links(const i64* ends, const i64* rows, i64 count, const double* histories,
                            const double* predicted, const double* scales, const double* shape,
                            const double* points, double* squares, double* steps) {
  FOR_SHARE (i, count) {
    const double* point = points + 3 * rows[i];
    const double* last = histories + 3 * (HISTORY * ends[i] + HISTORY - 1);
    double square = 0;
    double step = 0;
    for (int axis = 0; axis < 3; axis++) {
      double whitened = 0;
      for (int other = 0; other < 3; other++)
        whitened += shape[3 * axis + other] * (point[other] - predicted[3 * ends[i] + other]);
      square += whitened * whitened;
      step += (point[axis] - last[axis]) * (point[axis] - last[axis]);
    }
    squares[i] = square / (scales[ends[i]] * scales[ends[i]]);
    steps[i] = step;
  }
}

// As PredictionParameters in tracking/prediction.py.
struct TrackMemory {
  double memory, most_surprise, least_variance;
};

// Extends the tracks in the rows `kept` to their `rows` of the points, or to their guesses where
// that is -1. A track that was seen in both frames learns its filters' roughness, and one that has
// no roughness yet takes it as it is. misses (count) receives how far each was from its guess.
SPREAD_KERNEL extend_tracks(const i64* kept, i64 count, const double* histories, const i64* lengths,
                            const i64* missed, const double* roughness, const double* weights,
                            const double* spreads, const double* guesses, const i64* rows,
                            const double* points, TrackMemory learning, double* new_histories,
                            double* new_roughness, double* misses) {
  FOR_SHARE (i, count) {
    const i64 track = kept[i];
    const double* history = histories + 3 * HISTORY * track;
    const double* guess = guesses + 3 * track;
    const double* from = rows[track] < 0 ? guess : points + 3 * rows[track];
    const Point latest = {from[0], from[1], from[2]};
    const auto square_from = [&](Point p) {
      return (p.x - latest.x) * (p.x - latest.x) + (p.y - latest.y) * (p.y - latest.y) +
             (p.z - latest.z) * (p.z - latest.z);
    };
    double* extended = new_histories + 3 * HISTORY * i;
    for (int n = 0; n < 3 * HISTORY; n++)
      extended[n] = n < 3 * (HISTORY - 1) ? history[n + 3] : from[n - 3 * (HISTORY - 1)];
    misses[i] = sqrt(square_from({guess[0], guess[1], guess[2]}));

    const bool is_steady = rows[track] >= 0 && !missed[track];
    const double per_spread = 1 / spreads[lengths[track] < HISTORY ? lengths[track] : HISTORY];
    for (int filter = 0; filter < FILTERS; filter++) {
      const double before = roughness[FILTERS * track + filter];
      const Point next = extrapolated_by(weights_for(weights, lengths[track], filter), history);
      const double shown = (square_from(next) / 3 + learning.least_variance) * per_spread;
      const double held = smaller(shown, learning.most_surprise * before);
      const double learnt = learning.memory * before + (1 - learning.memory) * held;
      new_roughness[FILTERS * i + filter] = !is_steady ? before : before == before ? learnt : shown;
    }
  }
}
