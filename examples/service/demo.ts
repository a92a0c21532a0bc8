// Boots the notes service, uses it and closes it. Then boots it with a broken migration, and looks for leaks.
//   deno task demo

import { deepStrictEqual } from "node:assert";
import { DatabaseSync } from "node:sqlite";
import { App, Bean, StartError, type StepEvent } from "@beanpole/core";
import { localConfig } from "./config.ts";
import { held } from "./held.ts";
import { http, service } from "./service.ts";
import { migrations, SCHEMA } from "./storage.ts";

function expect(what: string, actual: unknown, expected: unknown): void {
  console.log(`   ${what}: ${JSON.stringify(actual)}`);
  deepStrictEqual(actual, expected);
}

function onEvent({ type, step, bean }: StepEvent): void {
  if (type === "end" && (step === "stop" || step === "release")) console.log(`   ${step} ${bean}`);
}

const indent = (text: unknown): string => String(text).replace(/^/gm, "   ");

await using cleanup = new AsyncDisposableStack();
const dir = cleanup.adopt(await Deno.makeTempDir(), (dir) => Deno.remove(dir, { recursive: true }));

console.log("1. Boot");
const app = cleanup.use(await App.start(service, { onEvent, overrides: [localConfig(dir)] }));
const { port } = app.get(http).addr!;
console.log(indent(app.report()));
expect("in use", held(dir, port), ["port", "log file", "database"]);

console.log(`\n2. Serve on port ${port}`);
for (const body of ["buy more beans", "stake them"]) {
  const response = await fetch(`http://127.0.0.1:${port}/notes`, { method: "POST", body });
  await response.json();
  expect(`POST /notes "${body}"`, response.status, 201);
}
const notes: { text: string }[] = await (await fetch(`http://127.0.0.1:${port}/notes`)).json();
expect("GET /notes", notes.map(({ text }) => text), ["stake them", "buy more beans"]);

console.log("\n3. Close in phases");
await app.close();
{
  using db = new DatabaseSync(`${dir}/notes.db`);
  expect("committed by the stop hook", { ...db.prepare("SELECT * FROM checkpoints").get() }, {
    notes: 2,
    words: 5,
  });
}
expect("in use", held(dir, port), []);

console.log("\n4. Boot again, with a migration that throws in the middle of a transaction");
const overrides = [
  localConfig(dir, port),
  Bean.value(migrations, [...SCHEMA, "ALTER TABLE missing ADD COLUMN oops"]),
];
const error = await App.start(service, { onEvent, overrides }).then(
  (app) => app.close(),
  (error) => error,
);
console.log(indent(error));
expect("failed in", error instanceof StartError && [error.bean, error.step], ["db", "init"]);
expect("in use", held(dir, port), []);

console.log("\nNothing leaked.");
