// Fitting a grid's shape into a rectangle, with its nodes and labels clear of each other.

import { dot, MOST_ARRANGED } from "./arrange.js";

/** Rotate the points and scale them to the rectangle, with a limit on the distortion. */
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

/** Return the cosine similarity of two layouts: 1 if the nodes lie in the same directions. */
function likeness(points, before) {
  const [a, b] = [points.slice(0, before.length).flat(), before.flat()];
  return dot(a, b) / (Math.sqrt(dot(a, a) * dot(b, b)) || 1);
}

/** Return the nodes' positions from the rectangle's centre. `before` has any earlier positions. */
export function fit(points, edges, width, height, before) {
  let best = null;
  const step = points.length > MOST_ARRANGED ? 90 : 1;
  for (let degrees = 0; degrees < 180; degrees += step) {
    const angle = (degrees * Math.PI) / 180;
    const { placed, room } = stretched(points, angle, width, height);
    let square = 0; // 1 if every line is horizontal or vertical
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

/** Return a position beside each edge for its label, and whether nearly all labels are uncovered. */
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
