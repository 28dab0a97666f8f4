// The calls around one function, with zoom and pan. The server caps each column, so its size is no matter of the binary's.

import { h, svg } from "./dom.js";
import { number, words } from "./format.js";

const BOX = { width: 220, height: 26, across: 310, down: 32, characters: 28 };
const ZOOM = { least: 0.15, most: 3, step: 1.25 };
const PAN_STEP = 60;
/** A press that moves less than this is a click. */
const DRAG_PIXELS = 4;

/**
 * The dashes say what the colour does.
 * @param {number} confidence
 */
export function certainty(confidence) {
  return confidence >= 0.9 ? "sure" : confidence >= 0.6 ? "likely" : "possible";
}

/**
 * @param {Surroundings} surroundings
 * @param {(node: GraphNode) => string} link
 */
function draw({ columns, edges, focus }, link) {
  /** @type {Map<string, { x: number, y: number }>} */
  const places = new Map();
  const boxes = columns.map(({ distance, nodes, omitted }) => {
    const x = distance * BOX.across;
    /** @param {number} row */
    const rowY = (row) => (row - (nodes.length - 1) / 2) * BOX.down;
    const drawn = nodes.map((node, row) => {
      places.set(node.id, { x, y: rowY(row) });
      const label =
        node.display.length > BOX.characters ? `${node.display.slice(0, BOX.characters - 1)}…` : node.display;
      const kind = `node ${node.id === focus.id ? "focus" : ""} ${node.symbol ? "" : "unnamed"}`;
      const box = svg("rect", {
        x: -BOX.width / 2,
        y: -BOX.height / 2,
        width: BOX.width,
        height: BOX.height,
        rx: node.kind === "function" ? 5 : 13,
      });
      const group = svg("g", { transform: `translate(${x} ${rowY(row)})` }, box, svg("text", {}, label));
      return svg(
        "a",
        { href: link(node), class: kind, tabindex: -1 },
        svg("title", {}, `${node.display} (${node.kind})`),
        group,
      );
    });
    return [
      drawn,
      omitted > 0 && svg("text", { x, y: rowY(nodes.length), class: "omitted" }, `and ${number(omitted)} more`),
    ];
  });
  const lines = edges.map(({ from, to, reason, confidence }) => {
    const [start, end] = [places.get(from), places.get(to)];
    if (!start || !end) return null;
    const [left, right, middle] = [start.x + BOX.width / 2, end.x - BOX.width / 2, (start.x + end.x) / 2];
    const d = `M${left} ${start.y}C${middle} ${start.y} ${middle} ${end.y} ${right} ${end.y}m-5 -3l5 3l-5 3`;
    return svg(
      "path",
      { d, class: `edge ${certainty(confidence)}` },
      svg("title", {}, `${words(reason)}, ${Math.round(100 * confidence)}% sure`),
    );
  });
  return svg("g", {}, lines, boxes);
}

/**
 * @param {Surroundings} surroundings
 * @param {(node: GraphNode) => string} link
 */
export function graphView(surroundings, link) {
  const scene = draw(surroundings, link);
  const label =
    "Call graph. The arrow keys pan, plus and minus zoom, and 0 fits. The tables below list the same calls.";
  const canvas = svg("svg", { class: "graph", tabindex: 0, role: "group", "aria-label": label }, scene);
  const view = { x: 0, y: 0, scale: 1 };
  /** @type {(across: number, down: number) => void} */
  const pan = (across, down) => {
    view.x += across;
    view.y += down;
    scene.setAttribute("transform", `translate(${view.x} ${view.y}) scale(${view.scale})`);
  };
  /** @type {(factor: number, x?: number, y?: number) => void} */
  const zoom = (factor, x = canvas.clientWidth / 2, y = canvas.clientHeight / 2) => {
    const change = Math.min(ZOOM.most, Math.max(ZOOM.least, view.scale * factor)) / view.scale;
    view.scale *= change;
    pan((x - view.x) * (1 - change), (y - view.y) * (1 - change));
  };
  /** @param {number} least The scale below which it would sooner cut the graph off than shrink it. */
  const fit = (least) => {
    const { x, y, width, height } = scene.getBBox();
    const scale = Math.max(
      least,
      Math.min(1.1, (canvas.clientWidth - 32) / width, (canvas.clientHeight - 32) / height),
    );
    const middle = width * scale < canvas.clientWidth ? x + width / 2 : 0;
    Object.assign(view, {
      scale,
      x: canvas.clientWidth / 2 - middle * scale,
      y: canvas.clientHeight / 2 - (y + height / 2) * scale,
    });
    pan(0, 0);
  };
  const first = new ResizeObserver(() => {
    first.disconnect();
    fit(0.8);
  });
  const frame = h("div", { class: "graph-frame" }, canvas);
  first.observe(frame);

  /** @type {Record<string, () => void>} */
  const keys = {
    ArrowLeft: () => pan(PAN_STEP, 0),
    ArrowRight: () => pan(-PAN_STEP, 0),
    ArrowUp: () => pan(0, PAN_STEP),
    ArrowDown: () => pan(0, -PAN_STEP),
    "+": () => zoom(ZOOM.step),
    "=": () => zoom(ZOOM.step),
    "-": () => zoom(1 / ZOOM.step),
    0: () => fit(ZOOM.least),
  };
  canvas.addEventListener("keydown", (event) => {
    const act = event.ctrlKey || event.metaKey || event.altKey ? undefined : keys[event.key];
    if (act) event.preventDefault();
    act?.();
  });
  canvas.addEventListener(
    "wheel",
    (event) => {
      event.preventDefault();
      const { left, top } = canvas.getBoundingClientRect();
      zoom(ZOOM.step ** (-event.deltaY / 100), event.clientX - left, event.clientY - top);
    },
    { passive: false },
  );
  let dragged = 0;
  canvas.addEventListener("pointerdown", () => {
    dragged = 0;
  });
  canvas.addEventListener("pointermove", ({ buttons, movementX, movementY, pointerId }) => {
    if (buttons !== 1) return;
    dragged += Math.hypot(movementX, movementY);
    // Once it is captured, letting go over a node is no click on it.
    if (dragged > DRAG_PIXELS) canvas.setPointerCapture(pointerId);
    pan(movementX, movementY);
  });
  canvas.addEventListener("dragstart", (event) => event.preventDefault());

  const buttons = [
    ["+", "+", "Zoom in"],
    ["-", "−", "Zoom out"],
    ["0", "Fit", "Fit the whole call graph"],
  ].map(([key = "", text, title]) =>
    h("button", { type: "button", class: "small", "aria-label": title, title, click: keys[key] }, text),
  );
  frame.append(h("div", { class: "row zoom" }, buttons));
  return frame;
}
