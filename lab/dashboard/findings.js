// The plant's verdict: one word in the header, and its findings above the scopes.
// Only a failure is red. A warning is amber, and a note is grey.

import { byId, html, setText, show } from "./dom.js";

const TONES = { failure: "bad", warning: "warn", note: "quiet" };

/** Return the findings of a status. An older plant sends only why DGUs are not certified. */
export function findingsOf(status) {
  if (!status?.running) return [];
  if (status.findings) return status.findings;
  const reasons = new Set(status.dgus.filter((dgu) => !dgu.certified && dgu.reason).map((dgu) => dgu.reason));
  return [...reasons].map((reason) => ({ kind: "uncertified", severity: "warning", nodes: [], text: `Not certified, as ${reason}.` }));
}

/** Return the kind of the worst failure for each node that a failure names.
 * An overload is left out, since a DGU's bar and a line's colour show it. */
export function failuresByNode(status) {
  const failures = findingsOf(status).filter(({ kind, severity }) => severity === "failure" && kind !== "overloaded");
  return new Map(failures.reverse().flatMap(({ kind, nodes }) => nodes.map((id) => [id, kind])));
}

function summary(status, findings) {
  if (!status?.stability) return ["–", "plain"];
  if (findings.some(({ severity }) => severity === "failure")) return ["Not healthy", "bad"];
  if (status.stability === "unknown") return ["Unknown", "warn"];
  return status.healthy ? ["Healthy", "good"] : ["Settling", "plain"];
}

export function drawFindings({ status }) {
  const [all, list] = [findingsOf(status), byId("findings")];
  setText(byId("verdict"), ...summary(status, all));
  // The header says "Settling". A row for it would come and go with each step of a load.
  // Likewise, a DGU's node says that its source is at a limit, and how full its battery is.
  const listed = all.filter(({ kind }) => !["transient", "source limit", "battery"].includes(kind));
  while (list.childElementCount > listed.length) list.lastElementChild.remove();
  while (list.childElementCount < listed.length) list.append(html("li"));
  listed.forEach(({ text, severity }, k) => setText(list.children[k], text, TONES[severity]));
  show(list, listed.length);
  // While a finding stands here, the log leaves out its own warning of the same thing.
  for (const kind of ["uncertified", "overloaded"]) {
    byId("log").classList.toggle(kind, all.some((found) => found.kind === kind));
  }
}
