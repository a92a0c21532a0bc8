// Makes a bean of each kind, and ends the app in one way. The argument is the JSON of the settings, from check.ts.

import process from "node:process";
import { App, Bean } from "@beanpole/core";
import { DENO, WEB } from "./kinds.mjs";

const settings = JSON.parse(process.argv[2]);
const { ending, warned, release, dir, httpPort } = settings;
const hasGpu = warned && await globalThis.navigator?.gpu?.requestAdapter();
const kinds = Object.entries({ ...WEB, ...globalThis.Deno && DENO })
  .filter(([, kind]) =>
    !!kind.warns === warned && (!kind.needs || globalThis[kind.needs]) && (!kind.isGpu || hasGpu)
  );
const notes = {};
const values = new Map();

const beans = kinds.flatMap(([name, kind], index) => {
  const env = {
    ...settings,
    name,
    url: `http://127.0.0.1:${httpPort}/${encodeURIComponent(name)}`,
    file: `${dir}/${index}-file`,
    note: (note) => notes[name].note = note,
  };
  notes[name] = { file: env.file };
  const first = Bean.define(name, {
    release,
    acquire: () => kind.open(env),
    init: (self) => void values.set(name, { self, env }),
  });
  if (!kind.second) return [first];
  return [
    first,
    Bean.define(`${name}, 2`, { release, needs: { first }, acquire: ({ first }) => kind.second(first) }),
  ];
});

/** The last bean writes to the others just before the app ends, so that nothing is delivered by luck. */
const last = Bean.define("last", {
  needs: Object.fromEntries(beans.entries()),
  async init(_self, _deps, { defer }) {
    const use = ([name, kind]) => kind.use?.(values.get(name).self, values.get(name).env);
    for (const entry of kinds.filter(([, kind]) => kind.warns)) await use(entry);
    defer(() => {
      kinds.filter(([, kind]) => !kind.warns).forEach(use);
      console.log(`notes ${JSON.stringify(notes)}`);
    });
    if (ending === "a failed init") throw new Error("planned");
  },
});

/** Keeps the process alive until check.ts has looked at it, because an exit would close everything. */
async function hold() {
  const timer = setInterval(() => {
    for (const [name, kind] of kinds) if (kind.isFreed?.(values.get(name).self)) console.log(`freed ${name}`);
  }, 50);
  const looked = new Promise((resolve) => process.once("SIGHUP", resolve));
  console.log("held");
  await looked;
  clearInterval(timer);
}

if (ending.startsWith("SIGINT")) {
  await App.run([...beans, last], {
    releaseTimeout: "1 minute",
    stopTimeout: "1 minute",
    main(app, signal) {
      if (ending === "SIGINT") app.on("closed", hold);
      console.log("running");
      return new Promise((resolve) => signal.addEventListener("abort", resolve));
    },
  });
}
await App.start([...beans, last]).then((app) => app.close(), (error) => {
  if (error.cause.message !== "planned" || error.suppressed.length > 0) throw error;
});
await hold();
