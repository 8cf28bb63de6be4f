// Joins the feed to the panels.

import { wireDialogs } from "./dialogs.js";
import { byId, onToggle } from "./dom.js";
import { drawEnergy } from "./energy.js";
import { Feed } from "./feed.js";
import { isCrowd } from "./format.js";
import { Graph } from "./graph.js";
import { drawFindings } from "./findings.js";
import { drawFigures, drawConnection } from "./header.js";
import { Inspector } from "./inspector.js";
import { addToLog, clearLog } from "./log.js";
import { PeerPanel } from "./peers.js";
import { Run } from "./run.js";
import { Scopes } from "./scopes.js";
import { DguTable } from "./table.js";

const READABLE = 240; // ms between changes of the numbers; the scopes move with every update

const main = document.querySelector("main");
const [graph, table] = [new Graph(choose), new DguTable(choose)];
const [inspector, peers, scopes] = [new Inspector(), new PeerPanel(), new Scopes()];
let run = new Run("");
let connection = { state: "server", text: "" };
let expected = null; // the id of a DGU being added, which is chosen once it appears
let numbersDue = 0;

function drawNumbers() {
  numbersDue = performance.now() + READABLE;
  main.classList.toggle("crowded", isCrowd(run.nodes.length));
  main.classList.toggle("sources", run.hasSources);
  drawFigures(run);
  drawEnergy(run);
  drawFindings(run);
  inspector.draw(run);
  peers.draw(run);
  drawConnection(run, connection);
  table.draw(run);
  graph.draw(run);
}

function choose(id, line) {
  run.chosen = id;
  drawNumbers();
  scopes.draw(run);
  inspector.focusLine(line);
}

function receive(update) {
  if (update.reset) {
    const before = run;
    run = new Run(update.reset.grid);
    run.chosen = before.chosen;
    clearLog();
  }
  run.take(update);
  addToLog(update.entries ?? [], run.day);
  if (run.indexOf(expected) >= 0) [run.chosen, expected] = [expected, null];
  const changed = update.reset || update.status || update.state !== connection.state || update.text !== connection.text;
  connection = { state: update.state, text: update.text };
  if (changed || performance.now() > numbersDue) drawNumbers();
  scopes.draw(run);
}

onToggle(byId("enlarge"), (on) => main.classList.toggle("enlarged", on));
wireDialogs(() => run, (id) => (expected = id));
new Feed(receive);
