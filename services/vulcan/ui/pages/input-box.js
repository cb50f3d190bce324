// The line in which to type input for a workload whose stdin is open.

import { h } from "../dom.js";

/** Return a form that sends each line to the workload, and shows it in `output`. It is hidden to begin with. */
export function inputBox(page, id, output) {
  const line = h("input.grow.mono", { "aria-label": "Input", spellcheck: "false", autocomplete: "off", size: 8 });
  const sendButton = h("button.primary", "Send");
  const path = `v1/workloads/${id}/input`;

  async function sendLine() {
    const text = line.value;
    line.value = "";
    // It is shown first, as a terminal would, so that it comes before the program's answer.
    output.write(`${text}\n`, "typed");
    try {
      await page.fetch(path, { method: "POST", text: `${text}\n` });
    } catch (error) {
      output.write("That line was not confirmed.\n", "stderr");
      line.value ||= text;
      throw error;
    }
  }

  async function close() {
    await page.fetch(`${path}?close=true`, { method: "POST", text: line.value });
    output.write(line.value, "typed");
    line.value = "";
  }

  function onsubmit(event) {
    event.preventDefault();
    page.act(sendButton, sendLine);
  }

  return h("form.row", { onsubmit, hidden: true }, line, sendButton, page.button("End input", close));
}
