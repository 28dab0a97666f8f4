// Scores over time.

import { h, svg } from "./dom.js";
import { counted } from "./format.js";
import { muted } from "./parts.js";

/** A line is never stretched over less than this, or a drift would look like a leap. */
const LEAST_RANGE = 0.1;

/**
 * @param {number[]} values
 * @param {number} width
 * @param {number} height
 */
function plot(values, width, height) {
  const [least, most] = [Math.min(...values), Math.max(...values)];
  const range = Math.max(most - least, LEAST_RANGE);
  const top = (least + most + range) / 2;
  return values.map((value, place) => ({
    x: 4 + ((width - 8) * place) / (values.length - 1),
    y: 4 + ((height - 8) * (top - value)) / range,
  }));
}

/** @param {{ x: number, y: number }[]} points */
function line(points) {
  return svg("polyline", { points: points.map(({ x, y }) => `${x},${y}`).join(" ") });
}

/** @param {number[]} scores */
export function sparkline(scores) {
  if (scores.length < 2) return muted("first score");
  const [points, label] = [plot(scores, 72, 24), scores.map((score) => score.toFixed(2)).join(", then ")];
  const end = svg("circle", { cx: points.at(-1)?.x, cy: points.at(-1)?.y, r: 2.5 });
  return svg(
    "svg",
    { class: "line spark", viewBox: "0 0 72 24", role: "img" },
    svg("title", {}, label),
    line(points),
    end,
  );
}

/** @param {Overview["trend"]} days */
export function trendChart(days) {
  if (days.length < 2) return h("small", {}, "Its trend starts tomorrow");
  const points = plot(
    days.map(({ meanScore }) => meanScore),
    200,
    32,
  );
  const marks = days.map(({ day, meanScore, images }, place) =>
    svg(
      "circle",
      { cx: points[place]?.x, cy: points[place]?.y, r: 2 },
      svg("title", {}, `${day.slice(0, 10)}: ${meanScore.toFixed(3)} over ${counted(images, "image")}`),
    ),
  );
  const label = `From ${days[0]?.meanScore.toFixed(2)} over ${counted(days.length, "day")}`;
  return [
    svg("svg", { class: "line", viewBox: "0 0 200 32", role: "img", "aria-label": label }, line(points), marks),
    h("small", {}, label),
  ];
}
