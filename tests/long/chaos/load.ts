// Clients that send a mix of requests without pause, and remember what each was told.

import http from "node:http";

/** Deno sends a request again if a reused connection drops it. Unlike fetch, node:http lets that be seen. */
export function send(agent: http.Agent | false, port: number, path: string, token = "", body?: object) {
  const options = { agent, host: "127.0.0.1", port, path, method: body ? "POST" : "GET" };
  const headers = { authorization: `Bearer ${token}`, ...body && { "content-type": "application/json" } };
  return new Promise<{ status: number | string; text: string }>((resolve) => {
    const fail = (error: Error & { code?: string }) =>
      resolve({ status: error.code ?? error.message, text: "" });
    let sockets = 0;
    const onSocket = () => ++sockets > 1 && resolve({ status: "dropped", text: "" });
    http.request({ ...options, headers }, (response) => {
      let text = "";
      response.on("data", (chunk) => text += chunk).on("error", fail);
      response.on("end", () => resolve({ status: response.statusCode!, text }));
    }).on("socket", onSocket).on("error", fail).end(JSON.stringify(body));
  });
}

const order = (reference: string, quantity: number) => ({ reference, product: "twine", quantity });

/** The order that costs too much is written before it is refused. */
const MIX: { path: string; status: number; quantity?: number; stranger?: true }[] = [
  { path: "/products", status: 200 },
  { path: "/orders", status: 201, quantity: 1 },
  { path: "/orders", status: 200 },
  { path: "/orders", status: 201, quantity: 2 },
  { path: "/orders", status: 402, quantity: 1_000_000 },
  { path: "/me", status: 200 },
  { path: "/orders", status: 401, quantity: 1, stranger: true },
];

export class Load {
  requests = 0;
  /** Answers other than the one expected, by status. */
  failures: Record<string, number> = {};
  readonly acknowledged = new Set<string>();
  readonly refused = new Set<string>();
  readonly #agent = new http.Agent({ keepAlive: true });
  readonly #clients: Promise<void>[];
  #running = true;

  constructor(readonly port: number, tokens: string[]) {
    this.#clients = tokens.map((token) => this.#client(token));
  }

  async #client(token: string) {
    while (this.#running) {
      const number = this.requests++;
      const { path, status: expected, quantity, stranger } = MIX[number % MIX.length];
      const body = quantity ? order(`r${number}`, quantity) : undefined;
      const { status } = await send(this.#agent, this.port, path, stranger ? "" : token, body);
      if (body && status === 201) this.acknowledged.add(body.reference);
      if (body && Number(status) >= 400 && Number(status) < 500) this.refused.add(body.reference);
      if (status !== expected) this.failures[status] = (this.failures[status] ?? 0) + 1;
    }
  }

  async [Symbol.asyncDispose]() {
    this.#running = false;
    await Promise.all(this.#clients);
    this.#agent.destroy();
  }
}
