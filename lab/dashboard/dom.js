// Building and changing the page. Text is never parsed as HTML, so a name cannot inject markup.

export const byId = (id) => document.getElementById(id);

export function fill(element, attributes, children = []) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

export function html(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes = {}, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

// These functions write only values that have changed, so that a steady grid causes no repainting.

export function setText(element, text, tone) {
  if (element.textContent !== text) element.textContent = text;
  if (tone !== undefined) setAttribute(element, "data-tone", tone);
}

export function setAttribute(element, name, value) {
  if (element.getAttribute(name) !== String(value)) element.setAttribute(name, value);
}

export function show(element, visible) {
  element.toggleAttribute("hidden", !visible);
}

export function isPressed(button) {
  return button.getAttribute("aria-pressed") === "true";
}

export function onToggle(button, act) {
  button.addEventListener("click", () => {
    button.setAttribute("aria-pressed", !isPressed(button));
    act(isPressed(button));
  });
}

export const rem = () => parseFloat(getComputedStyle(document.documentElement).fontSize);

/** Let the Tab key reach only one of `buttons`: the chosen button, or else the first. */
export function rove(buttons, chosen) {
  const stop = Math.max(0, chosen);
  buttons.forEach((button, j) => setAttribute(button, "tabindex", j === stop ? 0 : -1));
}
