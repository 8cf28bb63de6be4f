// The connection to the server. The page asks for each update, so it sets its own pace. A hidden
// page asks for none. board.py describes the format.

const INTERVAL = 100; // ms between updates, at least
const EFFORT = 0.1; // the share of its time that the page may spend on updates
const LATE = 2500; // ms without an answer, after which the numbers are stale
const LOST = 8000; // ms without an answer, after which the connection is closed
const RETRY = 700;
const GOING_AWAY = 1001;
const PAUSED = { state: "paused", text: "the page was hidden" };
const UNANSWERED = { state: "server", text: "the dashboard's server does not answer" };

function unpack(buffer) {
  const view = new DataView(buffer);
  let at = 4 + view.getUint32(0, true);
  const update = JSON.parse(new TextDecoder().decode(new Uint8Array(buffer, 4, at - 4)));
  const floats = (count) => new Float32Array(buffer, (at += 4 * count) - 4 * count, count);
  update.frames = [];
  while (at < buffer.byteLength) {
    const frame = { t: view.getFloat64(at, true) };
    const [dgus, buses, lines] = [8, 12, 16].map((offset) => view.getUint32(at + offset, true));
    at += 20;
    const sizes = { I: dgus, u: dgus, busV: buses, lineI: lines };
    Object.assign(frame, { V: floats(dgus), low: { V: floats(dgus) }, high: { V: floats(dgus) } });
    for (const key of ["I", "u", "age", "busV", "lineI"]) frame[key] = floats(sizes[key] ?? dgus);
    for (const [key, size] of Object.entries(sizes)) {
      frame.low[key] = floats(size);
      frame.high[key] = floats(size);
    }
    const signals = view.getUint32((at += 4) - 4, true);
    for (const part of [frame, frame.low, frame.high]) part.signals = floats(signals);
    frame.low.age = frame.high.age = frame.age;
    update.frames.push(frame);
  }
  return update;
}

export class Feed {
  #socket = null;
  #asked = null; // when the unanswered request was sent, or null
  #timers = [];
  #ended = false;

  /** `receive` gets every update. If none arrives, it gets an empty update with the reason. */
  constructor(receive) {
    this.receive = receive;
    document.addEventListener("visibilitychange", () => {
      if (document.hidden) this.#report(PAUSED);
      else if (!this.#socket) this.#connect();
      else if (this.#asked === null) this.#ask();
    });
    this.#connect();
  }

  #report(connection) {
    this.receive({ ...connection, frames: [] });
  }

  /** Cancel the running timers, and start one for each of these [delay, action] pairs. */
  #plan(...steps) {
    this.#timers.forEach(clearTimeout);
    this.#timers = steps.map(([delay, action]) => setTimeout(action, delay));
  }

  #expect() {
    this.#asked = performance.now();
    this.#plan([LATE, () => this.#report(UNANSWERED)], [LOST, () => this.#lose()]);
  }

  #connect() {
    if (document.hidden) return;
    const url = new URL("feed", location.href);
    const socket = (this.#socket = new WebSocket(url.href.replace(/^http/, "ws")));
    socket.binaryType = "arraybuffer";
    socket.onopen = () => this.#ask();
    socket.onmessage = (event) => this.#take(event.data);
    socket.onclose = (event) => this.#lose(event.code);
    this.#expect();
  }

  #ask() {
    this.#asked = null;
    if (document.hidden) return this.#plan();
    this.#socket.send("extremes");
    this.#expect();
  }

  #take(buffer) {
    const start = performance.now();
    const update = unpack(buffer);
    if (document.hidden) Object.assign(update, PAUSED);
    else if (start - this.#asked > LATE) Object.assign(update, UNANSWERED);
    this.#asked = null;
    this.#ended = false;
    this.receive(update);
    const rest = (performance.now() - start) / EFFORT;
    this.#plan([Math.min(1000, Math.max(INTERVAL, rest)), () => this.#ask()]);
  }

  async #lose(code) {
    const socket = this.#socket;
    socket.onopen = socket.onmessage = socket.onclose = null;
    socket.close();
    this.#socket = null;
    this.#ended ||= code === GOING_AWAY;
    const text = `the dashboard's server ${this.#ended ? "has ended" : "cannot be reached"}`;
    this.#report({ state: "server", text });
    this.#plan([RETRY, () => this.#connect()]);
    // A browser does not say why a websocket was refused. A restarted server may have a new token.
    const page = await fetch(".", { method: "HEAD", signal: AbortSignal.timeout(LATE) }).catch(() => null);
    if (page?.status === 401) location.reload();
  }
}
