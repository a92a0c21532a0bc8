import { definition } from "../../bean/definition.ts";
import type { Need } from "../../bean/needs.ts";
import { InstanceHistory } from "../../container/history.ts";
import type { Extension, Lock, Slot, StartLevel } from "../../container/model.ts";
import { SlotRecord } from "../../container/slot.ts";
import { describeKey } from "./keys.ts";

/** What a slot must know of its tenant. */
interface Occupant extends Extension {
  readonly key: unknown;
  readonly isInUse: boolean;
  readonly retiredBy: string | undefined;
}

/** The slot of one tenant. It cannot be looked up by name, and it is locked whenever its `Bean.per` is locked. */
export class TenantSlot extends SlotRecord {
  override readonly parent: Slot;
  override readonly keyText: string;
  declare readonly history: InstanceHistory;
  readonly #tenant: Occupant;
  /** Supplies the key's value to the bean, in place of the scoped bean that has the key. */
  readonly #keySlot: Slot;

  constructor(parent: Slot, keyName: string, tenant: Occupant) {
    const { home, rank, phase, history, definition: { delegate } } = parent;
    const keyText = describeKey(tenant.key);
    // The instance is transient, so it is not stored under the bean's name and a replacement does not rebuild it.
    const changes = { lifetime: "transient", when: undefined, autoStart: true } as const;
    const bean = { ...delegate!.bean, ...changes };
    super(home, bean, rank, new InstanceHistory(history!, keyText));
    this.parent = parent;
    this.keyText = keyText;
    this.#tenant = tenant;
    this.#keySlot = new SlotRecord(
      home,
      definition(keyName, { kind: "value", lifetime: "transient", value: tenant.key }),
    );
    this.redefine(bean, phase);
    // The tenant comes last, so that it sees each try of a build.
    this.extensions = [...this.extensions, tenant];
  }

  override get lock(): Lock | undefined {
    return this.parent.lock;
  }

  override get startLevel(): StartLevel | undefined {
    if (this.#tenant.isInUse) return "all";
    return this.#tenant.retiredBy ? "none" : undefined;
  }

  override slotOf(need: Need): Slot | undefined {
    return need.name === this.#keySlot.definition.name ? this.#keySlot : super.slotOf(need);
  }
}
