// Warnings about layers that build without an error, and then do not do what their user expects.

import type * as Context from "effect/Context";
import * as References from "effect/References";
import type { Instance } from "../../container/model.ts";
import { changeNotice, effectName, probe } from "../../kernel/runtime.ts";

/** The module is unstable, so it is not imported, and its key may move to another folder. */
const HTTP_SERVER = /^effect\/(.*\/)?HttpServer$/;

const SERVES_TOO_EARLY =
  "its layer has Effect's HTTP server, which answers before the beans have started and after they have stopped. " +
  "Write Bean.define(name, { needs, phase: Phase.server, start: () => Layer.build(layer) })";

/** The keys of Effect's own settings. A fiber that lacks one uses a default, so nothing would fail. */
const SETTING = /^effect\/(References\/|Logger\/|Tracer$|Clock$|ConfigProvider$)/;

const checkSettingKeys = probe(
  () => SETTING.test(References.MinimumLogLevel.key) && SETTING.test(References.CurrentLoggers.key),
  () =>
    changeNotice("has renamed its settings, so Bean.fromLayer cannot warn when it drops one", effectName()),
);

const settingIsLost = (name: string): string =>
  `its layer sets ${name}, but Bean.fromLayer passes on only the keys in "provides". ` +
  `To apply the setting to every bean, put the layer itself in the app's list`;

/** `name` is the key of a service that the layer of `instance` has just made. */
export function warnIfServer(instance: Instance, name: string): void {
  if (HTTP_SERVER.test(name)) instance.container.app.env.warn(instance.name, SERVES_TOO_EARLY);
}

/** `services` are the output of a layer in `Bean.fromLayer`, and `provides` has the keys that the app gets. */
export function warnOfLostSettings(
  instance: Instance,
  services: Context.Context<never>,
  provides: readonly { readonly key: string }[],
): void {
  checkSettingKeys();
  for (const name of services.mapUnsafe.keys()) {
    if (SETTING.test(name) && !provides.some(({ key }) => key === name)) {
      instance.container.app.env.warn(instance.name, settingIsLost(name));
    }
  }
}
