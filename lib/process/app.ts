import { appLayer, inspect, startBeans } from "../app/internal.ts";
import { App } from "../types/app.ts";
import { run } from "./run.ts";

export { App } from "../types/app.ts";

const entryPoints: typeof App = {
  start: (beans, options) => startBeans(beans, options),
  run: (beans, options) => run(beans, options),
  layer: (beans, options) => appLayer(beans, options) as never,
  plan: (beans, options = {}) => inspect("plan the app", beans, options).plan(),
};

Object.assign(App, entryPoints);
