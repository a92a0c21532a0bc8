// Warnings about layers that build without an error, and then do not do what their user expects.

import type * as Context from "effect/Context";
import type { Instance } from "../../container/model.ts";

const HTTP_SERVER = "effect/http/HttpServer";

const SERVES_TOO_EARLY =
  "its layer has Effect's HTTP server, which answers before the beans have started and after they have stopped. " +
  "Write Bean.define(name, { needs, phase: Phase.server, start: () => Layer.build(layer) })";

/** The keys of Effect's own settings. A fiber that lacks one uses a default, so nothing would fail. */
const SETTING = /^effect\/(References\/|Logger\/|Tracer$|Clock$|ConfigProvider$)/;

const settingIsLost = (name: string): string =>
  `its layer sets ${name}, but Bean.fromLayer passes on only the keys in "provides". ` +
  `To apply the setting to every bean, put the layer itself in the app's list`;

/** `name` is the key of a service that the layer of `instance` has just made. */
export function warnIfServer(instance: Instance, name: string): void {
  if (name === HTTP_SERVER) instance.container.app.env.warn(instance.name, SERVES_TOO_EARLY);
}

/** `services` are the output of a layer in `Bean.fromLayer`, and `provides` has the keys that the app gets. */
export function warnOfLostSettings(
  instance: Instance,
  services: Context.Context<never>,
  provides: readonly { readonly key: string }[],
): void {
  for (const name of services.mapUnsafe.keys()) {
    if (SETTING.test(name) && !provides.some(({ key }) => key === name)) {
      instance.container.app.env.warn(instance.name, settingIsLost(name));
    }
  }
}
