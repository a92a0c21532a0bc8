import { currentScope, currentSwap } from "./ambient.ts";
import type { Container } from "./container.ts";
import { Watched } from "./fibers.ts";

/** The gate of a replacement in progress: who may have the beans that it affects, and who must wait. */
export class Swap extends Watched {
  stage: "stopping" | "draining" | "releasing" | "building" | "over" = "stopping";
  /** The scopes that were already using affected beans when the gate shut. */
  holders: ReadonlySet<Container> = new Set();

  /** Whether the replacement is itself waiting for the running code, which therefore must not wait for it. */
  waitsFor(asker: Container): boolean {
    if (currentSwap() === this) return true;
    if (this.stage !== "draining") return false;
    const scope = currentScope(asker.app);
    const inBoot = asker !== asker.app && asker.app.state === "starting";
    return inBoot || this.holders.has(asker) || (scope !== undefined && this.holders.has(scope));
  }

  blocks(asker: Container): boolean {
    return this.stage !== "stopping" && !this.waitsFor(asker);
  }
}
