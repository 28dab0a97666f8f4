// The start of a saved page: `scan --format html`.

import { saved } from "./lib/api.js";
import { h } from "./lib/dom.js";
import { startShell } from "./lib/shell.js";
import { scanPage } from "./pages/scan/page.js";

startShell(
  (visit) => scanPage({ ...visit, parts: ["scans", saved?.scanId ?? "", ...visit.parts.slice(2)] }),
  h("span", { class: "muted grow" }, "A saved report"),
);
