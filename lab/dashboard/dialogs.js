// Adding a DGU, and stopping the run.

import { byId, setText } from "./dom.js";
import { onSubmit, request, typed } from "./requests.js";

/** `current()` returns the run. `expect(id)` is called with the id of a DGU that is being added. */
export function wireDialogs(current, expect) {
  const [adding, stopping] = [byId("add-dialog"), byId("stop-dialog")];
  const [form, problem] = [adding.querySelector("form"), adding.querySelector(".problem")];
  for (const button of document.querySelectorAll("[data-close]")) {
    button.onclick = () => button.closest("dialog").close();
  }

  byId("add").onclick = () => {
    const run = current();
    const [{ vref, vdc }] = run.status.dgus;
    let number = run.status.dgus.length + 1;
    while (run.indexOf(String(number)) >= 0) number++;
    form.elements.dgu.value = number;
    form.elements.vref.value = `${vref} V`;
    form.elements.vdc.value = `${vdc} V`;
    setText(problem, "");
    adding.showModal();
  };
  onSubmit(form, async () => {
    const fields = typed(form);
    if (await request({ do: "add", ...fields }, problem)) {
      adding.close();
      expect(fields.dgu.trim());
    }
  });

  byId("stop").onclick = () => stopping.showModal();
  onSubmit(stopping.querySelector("form"), async () => {
    const run = current();
    stopping.close();
    if (await request({ do: "stop" })) run.stopped = true;
  });
}
