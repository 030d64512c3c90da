/** Requests to the editor's server. The addresses are relative, so they carry the token. */

export class Refusal extends Error {
  /** @param {string} message @param {number} status  0 unless the server refused @param {number} [line] */
  constructor(message, status = 0, line = undefined) {
    super(message);
    this.status = status;
    this.line = line;
  }
}

/** @param {string} route @param {object} [body] @param {AbortSignal} [signal] */
async function respond(route, body, signal) {
  const posting = body && { method: "POST", body: JSON.stringify(body) };
  const response = await fetch(route, { signal, ...posting }).catch(() => {
    throw new Refusal("The editor has stopped. Copy any unsaved work from Source, and run 'dpblocks edit' again.");
  });
  if (response.ok) return response;
  const isJson = response.headers.get("content-type") === "application/json";
  const { error, line } = isJson ? await response.json() : { error: await response.text(), line: undefined };
  throw new Refusal(error, response.status, line);
}

/** @param {string} route @param {object} [body] @returns {Promise<any>} */
export async function ask(route, body) {
  return (await respond(route, body)).json();
}

/** One kind of job, of which only the latest matters: starting another cancels the one before. */
export class Job {
  /** @param {string} route */
  constructor(route) {
    this.route = route;
    this.running = new AbortController();
    this.isRunning = false;
  }

  cancel() {
    this.running.abort();
    this.isRunning = false;
  }

  /** @param {object} body @param {(message: any) => void} hear  gets each message, and last `{done: true}` */
  async start(body, hear) {
    this.cancel();
    const { signal } = (this.running = new AbortController());
    this.isRunning = true;
    try {
      const stream = /** @type {ReadableStream} */ ((await respond(this.route, body, signal)).body);
      const reader = stream.pipeThrough(new TextDecoderStream()).getReader();
      let rest = "";
      for (let part = await reader.read(); !part.done && !signal.aborted; part = await reader.read()) {
        const lines = (rest + part.value).split("\n");
        rest = lines.pop() ?? "";
        for (const line of lines) hear(JSON.parse(line));
      }
    } catch (error) {
      const cause = error instanceof Error ? error.message : String(error);
      if (!signal.aborted) hear({ failed: [{ cause, cure: "", blocks: [], wires: [] }] });
    }
    if (signal.aborted) return;
    this.isRunning = false;
    hear({ done: true });
  }
}
