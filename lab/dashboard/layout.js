// Where the nodes go. No randomness: the same grid always looks the same.
//
// `arrange` makes distances on the page follow distances in lines: classical scaling for a start,
// then stress majorisation. `fit` turns and stretches the result to fill a rectangle.

const MOST_ARRANGED = 400; // the work grows with the square; larger grids are set in rows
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

const dot = (a, b) => a.reduce((sum, value, i) => sum + value * b[i], 0);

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
      size = length / 1.5; // the shift by half of it keeps negative eigenvalues from winning
    }
    axes.push(vector.map((value) => value * Math.sqrt(size)));
  }
  // Nodes with the same neighbours would coincide.
  return distances.map((_, i) => [axes[0][i] + Math.cos(2.4 * i) / 20, axes[1][i] + Math.sin(2.4 * i) / 20]);
}

/** A long ring or chain would be thin, with tiny nodes. With its far ends drawn in, it meanders. */
function curled(distances) {
  const side = Math.sqrt(distances.length);
  if (distances.every((row) => row.every((d) => d <= 2.46 * side))) return distances;
  return distances.map((row) => row.map((d) => side * Math.tanh(d / side)));
}

export function arrange(count, edges) {
  if (count > MOST_ARRANGED) {
    const width = Math.ceil(Math.sqrt(count));
    return range(count).map((i) => [i % width, Math.floor(i / width)]);
  }
  const plain = hops(count, edges);
  const [points, distances] = [classicalScaling(plain), curled(plain)];
  for (let round = Math.min(300, 1e7 / count ** 2); round > 0 && count > 1; round--) {
    points.forEach((p, i) => {
      let [x, y, total] = [0, 0, 0];
      points.forEach((q, j) => {
        if (i === j) return;
        const [d, dx, dy] = [distances[i][j], p[0] - q[0], p[1] - q[1]];
        const reach = d / (Math.sqrt(dx * dx + dy * dy) || 1);
        x += (q[0] + dx * reach) / (d * d);
        y += (q[1] + dy * reach) / (d * d);
        total += 1 / (d * d);
      });
      [p[0], p[1]] = [x / total, y / total];
    });
  }
  return points;
}

/** Turn the points, and stretch them to the rectangle, though never out of recognition. */
function stretched(points, angle, width, height) {
  const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  const turned = points.map(([x, y]) => [x * cos - y * sin, x * sin + y * cos]);
  const [xs, ys] = [0, 1].map((axis) => {
    const values = turned.map((point) => point[axis]);
    const [low, high] = [Math.min(...values), Math.max(...values)];
    return { middle: (low + high) / 2, scale: (axis ? height : width) / Math.max(high - low, 0.5) };
  });
  const most = 1.7 * Math.min(xs.scale, ys.scale);
  const [sx, sy] = [Math.min(xs.scale, most), Math.min(ys.scale, most)];
  const placed = turned.map(([x, y]) => [(x - xs.middle) * sx, (y - ys.middle) * sy]);
  return { placed, room: Math.sqrt(sx * sy) * (Math.min(sx, sy) / Math.max(sx, sy)) ** 0.1 };
}

/** The mirror image that best keeps nodes where they were, or else puts the first at top left. */
function mirrored(points, before) {
  const [sx, sy] = [0, 1].map((axis) => {
    const agreement = points.reduce((sum, p, i) => sum + p[axis] * (before[i]?.[axis] ?? 0), 0);
    return Math.sign(agreement || -points[0][axis]) || 1;
  });
  return points.map(([x, y]) => [x * sx, y * sy]);
}

/** 1 if the nodes lie in the same directions as before. */
function likeness(points, before) {
  const [a, b] = [points.slice(0, before.length).flat(), before.flat()];
  return dot(a, b) / (Math.sqrt(dot(a, a) * dot(b, b)) || 1);
}

/** Positions about the centre of a rectangle. `before` holds any earlier ones. */
export function fit(points, edges, width, height, before) {
  let best = null;
  const step = points.length > MOST_ARRANGED ? 90 : 1;
  for (let degrees = 0; degrees < 180; degrees += step) {
    const angle = (degrees * Math.PI) / 180;
    const { placed, room } = stretched(points, angle, width, height);
    let square = 0; // 1 if every line is level or upright
    for (const [a, b] of edges) {
      const slope = Math.atan2(points[a][1] - points[b][1], points[a][0] - points[b][0]);
      square += Math.cos(4 * (slope + angle)) / edges.length;
    }
    const image = mirrored(placed, before);
    const score = room * (1 + 0.15 * square + 0.2 * likeness(image, before));
    if (!best || score > best.score) best = { image, score };
  }
  return best.image;
}

/** The space between two boxes, each [x, y, width, height] about its centre; negative if they overlap. */
const gap = (a, b) => Math.max(...[0, 1].map((i) => Math.abs(a[i] - b[i]) - (a[i + 2] + b[i + 2]) / 2));

/** A spot for each edge's label, beside its middle, and whether nearly all are clear. */
export function placeLabels(points, edges, nodeSize, size, [width, height]) {
  const boxes = points.length > MOST_ARRANGED ? [] : points.map((point) => [...point, ...nodeSize]);
  let covered = 0;
  const spots = edges.map(([a, b]) => {
    const [[x1, y1], [x2, y2]] = [points[a], points[b]];
    const angle = Math.atan2(y2 - y1, x2 - x1);
    const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
    const offset = 0.6 * size[1] + (size[0] * Math.abs(sin) + size[1] * Math.abs(cos)) / 2;
    const usual = -Math.sign(cos + sin) || 1; // above, or to the right
    const [first, second] = [usual * offset, -usual * offset].map((reach) => {
      const box = [(x1 + x2) / 2 - sin * reach, (y1 + y2) / 2 + cos * reach, ...size];
      const inside = [(width - size[0]) / 2 - Math.abs(box[0]), (height - size[1]) / 2 - Math.abs(box[1])];
      return { box, room: Math.min(...inside, ...boxes.map((other) => gap(box, other))) };
    });
    const { box, room } = first.room > Math.min(second.room, size[1] / 10) ? first : second;
    covered += room < -0.1 * size[1] || !boxes.length;
    if (boxes.length) boxes.push(box);
    return box.slice(0, 2);
  });
  return { spots, clear: covered <= 0.05 * edges.length };
}

/** Push apart boxes of size `box` that overlap, within the rectangle. True if none does any more. */
export function separate(points, [boxWidth, boxHeight], width, height) {
  if (points.length > MOST_ARRANGED) {
    const side = Math.ceil(Math.sqrt(points.length));
    return boxWidth * side <= width && boxHeight * side <= height;
  }
  for (let round = Math.min(150, 3e6 / points.length ** 2); round > 0; round--) {
    let clear = true;
    points.forEach((p, i) => {
      for (let j = 0; j < i; j++) {
        const q = points[j];
        const [dx, dy] = [(p[0] - q[0]) / boxWidth || 0.01, (p[1] - q[1]) / boxHeight];
        const apart = Math.max(Math.abs(dx), Math.abs(dy));
        if (apart >= 1) continue;
        clear &&= apart > 0.95;
        const push = (0.5 * (1 - apart)) / apart;
        const [x, y] = [dx * push * boxWidth, dy * push * boxHeight];
        [p[0], p[1], q[0], q[1]] = [p[0] + x, p[1] + y, q[0] - x, q[1] - y];
      }
    });
    for (const p of points) {
      p[0] = Math.max(-width / 2, Math.min(width / 2, p[0]));
      p[1] = Math.max(-height / 2, Math.min(height / 2, p[1]));
    }
    if (clear) return true;
  }
  return false;
}
