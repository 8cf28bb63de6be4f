// Positions for a grid's nodes, in units of one line's length. The distance between two nodes
// approximates the number of lines on the shortest path between them.
// Classical scaling gives a start, and stress majorisation improves it. Nothing is random, so the
// same grid always has the same shape.

export const MOST_ARRANGED = 400; // nodes; the work grows with their square, so more are set in rows

const range = (count) => Array.from({ length: count }, (_, i) => i);

function hops(count, edges) {
  const neighbours = range(count).map(() => []);
  for (const [a, b] of edges) {
    neighbours[a].push(b);
    neighbours[b].push(a);
  }
  let longest = 0;
  const rows = range(count).map((source) => {
    const row = new Float64Array(count).fill(-1);
    const queue = [source];
    row[source] = 0;
    for (const a of queue) {
      longest = Math.max(longest, row[a]);
      for (const b of neighbours[a]) {
        if (row[b] >= 0) continue;
        row[b] = row[a] + 1;
        queue.push(b);
      }
    }
    return row;
  });
  return rows.map((row) => row.map((d) => (d < 0 ? 1 + 0.55 * longest : d))); // islands stay near
}

export const dot = (a, b) => a.reduce((sum, value, i) => sum + value * b[i], 0);

function centred(values) {
  const mean = values.reduce((sum, value) => sum + value, 0) / values.length;
  return values.map((value) => value - mean);
}

/** The two leading eigenvectors of the doubly centred −D²/2, by power iteration. */
function classicalScaling(distances) {
  const squares = distances.map((row) => row.map((d) => -0.5 * d * d));
  const axes = [];
  for (const seed of [1.3, 2.9]) {
    let vector = centred(distances.map((_, i) => Math.sin(seed * (i + 1) ** 2)));
    let size = 1;
    for (let round = 0; round < 40; round++) {
      const shifted = centred(squares.map((row, i) => dot(row, vector) + size * vector[i] / 2));
      const along = axes.length ? dot(shifted, axes[0]) / (dot(axes[0], axes[0]) || 1) : 0;
      vector = shifted.map((value, i) => value - along * (axes[0]?.[i] ?? 0));
      const length = Math.sqrt(dot(vector, vector)) || 1;
      vector = vector.map((value) => value / length);
      size = length / 1.5; // a shift by size / 2 keeps negative eigenvalues from dominating
    }
    axes.push(vector.map((value) => value * Math.sqrt(size)));
  }
  // A small offset separates nodes with the same neighbours, which would otherwise coincide.
  return distances.map((_, i) => [axes[0][i] + Math.cos(2.4 * i) / 20, axes[1][i] + Math.sin(2.4 * i) / 20]);
}

/** Shorten long distances, so that a long ring or chain folds up and leaves room for larger nodes. */
function curled(distances) {
  const side = Math.sqrt(distances.length);
  if (distances.every((row) => row.every((d) => d <= 2.46 * side))) return distances;
  return distances.map((row) => row.map((d) => side * Math.tanh(d / side)));
}

/** Move the points to a local minimum of the stress, one at a time. */
function majorise(points, distances) {
  for (let round = Math.min(200, 1e7 / points.length ** 2); round > 0; round--) {
    points.forEach((p, i) => {
      let [x, y, total] = [0, 0, 0];
      for (let j = 0; j < points.length; j++) {
        if (i === j) continue;
        const q = points[j], d = distances[i][j], dx = p[0] - q[0], dy = p[1] - q[1];
        const reach = d / (Math.sqrt(dx * dx + dy * dy) || 1);
        x += (q[0] + dx * reach) / (d * d);
        y += (q[1] + dy * reach) / (d * d);
        total += 1 / (d * d);
      }
      [p[0], p[1]] = [x / total, y / total];
    });
  }
  return points;
}

function crossings(points, edges) {
  const side = (a, b, c) => (b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0]);
  const parts = ([a, b], [c, d]) => side(a, b, c) * side(a, b, d) < 0;
  const segments = edges.map((ends) => ends.map((end) => points[end]));
  let count = 0;
  segments.forEach((s, i) => {
    for (let j = 0; j < i; j++) count += parts(s, segments[j]) && parts(segments[j], s);
  });
  return count;
}

/** Try a few variations of the classical start, and return the result with the fewest crossings. */
function untangled(count, edges) {
  const plain = hops(count, edges);
  const [start, distances] = [classicalScaling(plain), curled(plain)];
  const starts = edges.length > 200 ? 1 : Math.max(1, Math.min(12, 300 / count));
  let [best, fewest] = [null, Infinity];
  for (let n = 0; n < starts && fewest; n++) {
    const shaken = start.map(([x, y], i) => [x + Math.sin(n * (i + 1) ** 2), y + Math.sin(n * (i + 2) ** 3)]);
    const points = majorise(shaken, distances);
    const crossed = starts > 1 ? crossings(points, edges) : 0;
    if (crossed < fewest) [best, fewest] = [points, crossed];
  }
  return best;
}

/** Return the position nearest to the centre of `points` that is outside them all. */
function beside(points) {
  const [cx, cy] = [0, 1].map((axis) => points.reduce((sum, p) => sum + p[axis], 0) / points.length);
  const spots = range(24).map((n) => {
    const [ux, uy] = [Math.cos((n * Math.PI) / 12), Math.sin((n * Math.PI) / 12)];
    const reach = 0.75 + Math.max(...points.map(([x, y]) => (x - cx) * ux + (y - cy) * uy));
    return { reach, at: [cx + reach * ux, cy + reach * uy] };
  });
  return spots.reduce((a, b) => (b.reach < a.reach - 1e-9 ? b : a)).at;
}

/** Return a point for each node. Nodes without lines are placed last, so a new DGU moves no other. */
export function arrange(count, edges) {
  if (count > MOST_ARRANGED || !edges.length) {
    const width = Math.ceil(Math.sqrt(count));
    return range(count).map((i) => [i % width, Math.floor(i / width)]);
  }
  const wired = [...new Set(edges.flat())].sort((a, b) => a - b);
  const points = untangled(wired.length, edges.map((ends) => ends.map((end) => wired.indexOf(end))));
  const placed = [];
  wired.forEach((node, i) => (placed[node] = points[i]));
  for (const node of range(count)) if (!placed[node]) points.push((placed[node] = beside(points)));
  return placed;
}
