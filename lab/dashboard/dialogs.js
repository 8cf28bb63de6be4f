// Adding a DGU, and stopping the run.

import { byId, setText, show } from "./dom.js";
import { onSubmit, request, typed } from "./requests.js";

/** Return the form's visible fields as a DGU's keys. The field "pv.power" goes into the table `pv`. */
function nameplate(form) {
  const keys = {};
  for (const [name, value] of Object.entries(typed(form))) {
    if (name === "source" || form.elements[name].closest("[hidden]") || !value.trim()) continue;
    const [key, inner] = name.split(".");
    keys[key] = inner ? { ...keys[key], [inner]: value } : value;
  }
  const source = form.elements.source.value;
  return source === "fixed" ? keys : { [source]: {}, ...keys };
}

function showSourceFields(form) {
  for (const label of form.querySelectorAll("[data-source]")) {
    show(label, label.dataset.source.split(" ").includes(form.elements.source.value));
  }
}

/** `current()` returns the run. `expect(id)` is called with the id of a DGU that is being added. */
export function wireDialogs(current, expect) {
  const [adding, stopping] = [byId("add-dialog"), byId("stop-dialog")];
  const [form, problem] = [adding.querySelector("form"), adding.querySelector(".problem")];
  for (const button of document.querySelectorAll("[data-close]")) {
    button.onclick = () => button.closest("dialog").close();
  }

  byId("add").onclick = () => {
    const run = current();
    const { dgus } = run.status;
    const { vref, vdc, converter = "buck", inner_loop } = dgus.find((dgu) => dgu.converter !== "boost") ?? dgus[0];
    let number = run.status.dgus.length + 1;
    while (run.indexOf(String(number)) >= 0) number++;
    form.elements.dgu.value = number;
    form.elements.vref.value = `${vref} V`;
    form.elements.vdc.value = form.elements["battery.ocv"].value = `${vdc} V`;
    form.elements.converter.value = converter;
    form.elements.inner_loop.value = inner_loop ? `${Math.round(inner_loop)} Hz` : "";
    form.elements["battery.speed"].value = run.day?.speed ?? "";
    showSourceFields(form);
    setText(problem, "");
    adding.showModal();
  };
  form.elements.source.onchange = () => showSourceFields(form);
  onSubmit(form, async () => {
    const fields = nameplate(form);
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
