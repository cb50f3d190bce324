// Reads server-sent events from a response. The browser's own EventSource cannot send a key.

/** Yield the messages that have arrived, as an array of { name, id, data }. A field that one lacks is undefined. */
export async function* messageBatches(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let partialMessage = "";
  while (true) {
    const { done, value } = await reader.read();
    if (done) return;
    const messages = (partialMessage + value).split("\n\n");
    partialMessage = messages.pop();
    yield messages.map(parseMessage);
  }
}

function parseMessage(message) {
  const lines = message.split("\n");
  const data = valuesOf(lines, "data: ");
  return {
    name: valuesOf(lines, "event: ")[0],
    id: valuesOf(lines, "id: ")[0],
    data: data.length > 0 ? data.join("\n") : undefined,
  };
}

function valuesOf(lines, prefix) {
  return lines.filter((line) => line.startsWith(prefix)).map((line) => line.slice(prefix.length));
}
