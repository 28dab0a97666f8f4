// Trades a link or a token for a session. The secret is never stored where a script could read it.

import { send } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { refresh } from "../lib/links.js";
import { card, heading, loading, muted, notice, outcomeArea, perform } from "../lib/parts.js";

/** @param {Child} [problem] */
export function signInPage(problem) {
  const outcome = outcomeArea();
  const field = h("input", {
    type: "password",
    required: true,
    autofocus: true,
    autocomplete: "off",
    pattern: "\\s*[!-~]+\\s*",
  });
  const open = async () => {
    await send("session", { token: field.value.trim() }).catch((error) => {
      throw new Error(error.message);
    });
    refresh();
    return null;
  };
  /** @param {Event} event */
  const submit = (event) => {
    event.preventDefault();
    perform(outcome, "Signing in", open);
  };
  const form = h(
    "form",
    { class: "stack", submit },
    h("label", {}, "Token", field),
    h("button", { class: "primary" }, "Sign in"),
    outcome,
  );
  const advice = h(
    "p",
    {},
    muted("No token? On the server's machine, "),
    h("code", {}, "proofline token link"),
    muted(" prints a link that signs you in."),
  );
  return h("div", { class: "stack slim" }, heading("Sign in"), problem, card(null, form, advice));
}

/** @param {string} token */
export async function followLink(token) {
  // The secret leaves the address bar and the history first.
  history.replaceState(null, "", "#/");
  try {
    await send("session", { token });
  } catch {
    return signInPage(
      notice(
        "warn",
        "This link has been used already, or has expired. ",
        h("a", { href: "#/", click: refresh }, "Go on if you are signed in"),
        ".",
      ),
    );
  }
  refresh();
  return loading();
}
