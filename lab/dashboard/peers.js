// Who may talk to whom: arcs in the graph, the chosen DGU's list, and the switches of sharing.

import { byId, fill, html, setAttribute, setText, show, svg } from "./dom.js";
import { milliseconds } from "./format.js";
import { onSubmit, request, typed } from "./requests.js";

const SILENT = 0.3; // s
const BOW = 0.2; // of an arc's length, so that the arc does not cover a line between the same nodes

const pairsOf = (run) => run.status?.peers ?? [];
const isSharing = (run) => run.status.dgus.some((dgu) => dgu.sharing);

/** Return the state of a pair of peers as text, and its tone (colour). */
function condition({ ages, link, tampered }) {
  if (tampered) return ["tampered with", "bad"];
  if (link?.loss >= 1) return ["cut off", "bad"];
  if (ages.some((age) => age === null || age > SILENT)) return ["silent", "quiet"];
  return [`${milliseconds(Math.max(...ages))} ms old`, "good"];
}

/** `at` has each node's place on the sheet. */
export function drawArcs(run, at) {
  const [sheet, pairs] = [byId("peers"), at.length === run.nodes.length ? pairsOf(run) : []];
  while (sheet.childElementCount > pairs.length) sheet.lastElementChild.remove();
  while (sheet.childElementCount < pairs.length) sheet.append(svg("path"));
  pairs.forEach((pair, k) => {
    const [[x1, y1], [x2, y2]] = pair.between.map((id) => at[run.indexOf(id)]);
    const [mx, my] = [(x1 + x2) / 2, (y1 + y2) / 2];
    const inward = (sheet.clientWidth / 2 - mx) * (y1 - y2) + (sheet.clientHeight / 2 - my) * (x2 - x1);
    const bow = inward < 0 ? -BOW : BOW;
    setAttribute(sheet.children[k], "d", `M${x1} ${y1}Q${mx + bow * (y1 - y2)} ${my + bow * (x2 - x1)} ${x2} ${y2}`);
    setAttribute(sheet.children[k], "data-state", condition(pair)[1]);
  });
  show(byId("peer-key"), pairs.length);
}

export class PeerPanel {
  #run = null;
  #shape = "";
  #states = [];

  constructor() {
    byId("share-all").onclick = (event) => event.detail < 2 && request({ do: "sharing", on: !isSharing(this.#run) });
    byId("share").onclick = () => request({ do: "sharing", dgu: this.#dgu.id, on: !this.#dgu.sharing });
    onSubmit(byId("new-peer"), () => request({ do: "peer", from: this.#dgu.id, ...typed(byId("new-peer")) }));
  }

  get #dgu() {
    return this.#run.status.dgus[this.#run.indexOf(this.#run.chosen)];
  }

  draw(run) {
    this.#run = run;
    const possible = run.status?.peers && run.status.dgus.some((dgu) => dgu.rating);
    show(byId("share-all"), possible && (pairsOf(run).length || isSharing(run)));
    if (!run.status) return;
    setText(byId("share-all"), isSharing(run) ? "Stop sharing" : "Share the load");
    if (!this.#dgu) return;
    const { id, rating, sharing } = this.#dgu;
    show(byId("share"), possible && rating);
    setText(byId("share"), sharing ? "Stop its sharing" : "Let it share");
    const own = pairsOf(run).filter((pair) => pair.between.includes(id));
    const shape = JSON.stringify([id, run.shape, own.map((pair) => pair.between)]);
    if (shape !== this.#shape) this.#list(id, own);
    this.#shape = shape;
    own.forEach((pair, k) => setText(this.#states[k], ...condition(pair)));
  }

  #list(id, own) {
    this.#states = own.map(() => html("span", { class: "live-data" }));
    const rows = own.map(({ between }, k) => {
      const other = between.find((end) => end !== id);
      const button = html("button", { class: "small", "data-live": "" }, "Part");
      fill(button, { "aria-label": `Part from the peer ${other}` });
      button.onclick = () => request({ do: "unpeer", between });
      return html("li", { class: "row" }, html("span", { class: "to" }, `with ${other}`), this.#states[k], button);
    });
    byId("own-peers").replaceChildren(...rows);
    const others = this.#run.status.dgus.filter((dgu) => dgu.id !== id);
    byId("new-peer").elements.to.replaceChildren(...others.map((dgu) => html("option", { value: dgu.id }, dgu.id)));
  }
}
