// Asking for a scan, and watching it.

import { apiUrl, at, get, send, state } from "../lib/api.js";
import { fill, h } from "../lib/dom.js";
import { bytes, sentence } from "../lib/format.js";
import { href, refresh } from "../lib/links.js";
import { card, failure, heading, notice, outcomeArea, perform } from "../lib/parts.js";
import { filter } from "../lib/tables.js";

/** @type {PageMaker} */
export async function submitPage() {
  const registries = state.session?.registries ?? [];
  const image = h("input", {
    autofocus: registries.length > 0,
    spellcheck: "false",
    placeholder: registries[0] && `${registries[0]}name:tag`,
  });
  const file = h("input", { type: "file" });
  const platform = h("input", { placeholder: "linux/arm64" });
  const entrypoint = h("input", { placeholder: "nginx -g 'daemon off;'" });
  const outcome = outcomeArea();

  const start = async () => {
    const [chosen] = file.files ?? [];
    const imageRef = image.value.trim() || chosen?.name;
    if (!imageRef) throw new Error("Name an image, or choose a file.");
    // An SBOM is JSON, in whatever encoding, and no archive starts as JSON does.
    const kind = chosen && /^[^\w]{0,16}\{/.test(await chosen.slice(0, 32).text()) ? "sbom" : "archive";
    const upload = chosen && { .../** @type {object} */ (await send("uploads", { body: chosen })), kind };
    const body = {
      imageRef,
      upload,
      platform: platform.value.trim() || undefined,
      entrypoint: entrypoint.value.trim() || undefined,
    };
    /** @type {RequestState} */
    const { requestId } = await send("scans", { body });
    location.assign(href(["requests", requestId], { image: imageRef }));
    return null;
  };
  /** @param {Event} event */
  const submit = (event) => {
    event.preventDefault();
    const size = file.files?.[0]?.size;
    perform(outcome, size ? `Uploading ${bytes(size)}` : "Looking the image up", start);
  };
  const allowed = registries.length
    ? `This server may pull from ${registries.join(", ")}`
    : [
        "This server may pull from no registry, so this only names your file. ",
        h("code", {}, "serve --allow-registry HOST"),
        " allows one.",
      ];
  const options = h(
    "div",
    { class: "stack disclosed" },
    h("label", {}, "Platform", platform),
    h("label", {}, "Command, in place of the image's entrypoint", entrypoint),
  );
  const form = h(
    "form",
    { class: "stack", submit },
    h("label", {}, "Image", image, h("small", {}, allowed)),
    h(
      "label",
      {},
      "Or a file",
      file,
      h("small", {}, "What docker save writes, an OCI archive, or a CycloneDX or SPDX SBOM"),
    ),
    h("details", {}, h("summary", {}, "Options"), options),
    h("button", { class: "primary" }, "Scan"),
    outcome,
  );
  return h("div", { class: "stack slim" }, heading("New scan"), card(null, form));
}

/** @type {PageMaker} */
export async function requestPage({ parts: [, id = ""], signal }) {
  /** @type {RequestState} */
  const first = await get(at`requests/${id}`);
  if (signal.aborted) return null;
  const bar = h("progress", { max: 100, "aria-label": "Progress" });
  const stage = h("div", { role: "status" });
  const events = new EventSource(apiUrl(at`requests/${id}/events`));
  /** @param {RequestState} request */
  const show = ({ status, progress, scanId, error }) => {
    bar.value = Math.max(progress.percent, 3);
    bar.hidden = status === "failed";
    const failed = notice(
      "bad",
      h("b", {}, "The scan failed. "),
      sentence(error ?? ""),
      " ",
      h("a", { href: "#/new" }, "Try another"),
    );
    fill(
      stage,
      status === "failed" ? failed : `${status === "queued" ? "Waiting its turn" : sentence(progress.stage)}…`,
    );
    if (status === "failed" || status === "succeeded") events.close();
    if (status === "succeeded" && scanId) location.replace(href(["scans", scanId]));
  };
  events.addEventListener("message", ({ data }) => show(JSON.parse(data)));
  events.addEventListener("error", () => {
    if (events.readyState === EventSource.CLOSED)
      fill(stage, failure("The server has stopped telling of this scan.", refresh));
  });
  signal.addEventListener("abort", () => events.close());
  show(first);
  return h(
    "div",
    { class: "stack slim" },
    heading(`Scanning ${filter("image")}`, "It goes on if you leave this page."),
    card(null, bar, stage),
  );
}
