import type { Step } from "../errors/errors.ts";

/** A snapshot of an app. It prints as a timeline, and `JSON.stringify` gives its fields. */
export interface Report {
  /** How long the boot took, or has taken so far. All times are milliseconds. */
  readonly bootTime: number;
  /** The chain of beans that the boot had to wait for, first to last. */
  readonly criticalPath: readonly string[];
  /** The app's own beans, in the order of its list. */
  readonly beans: readonly BeanReport[];
  /** The steps in progress, oldest first, in this app, its children and their scopes. */
  readonly pending: readonly { readonly bean: string; readonly step: Step; readonly age: number }[];
  /** The open scopes of this app and its children, oldest first. */
  readonly scopes: readonly {
    /** For a request, its method and its path with no query, such as `GET /export/42`. */
    readonly label: string;
    /** How long the scope has been open. */
    readonly age: number;
    /** The names of the beans that the scope has built, or is building. */
    readonly beans: readonly string[];
  }[];
  /** Likely mistakes that break no rule. Each message says what to write to make the warning go away. */
  readonly warnings: readonly { readonly bean: string; readonly message: string }[];
  /** The timeline. It fits one screen, so in a large app it leaves out the quick and healthy beans. */
  toString(): string;
  /** The fields, as plain data. */
  toJSON(): Pick<Report, "bootTime" | "criticalPath" | "beans" | "pending" | "scopes" | "warnings">;
}

/** What a report says of one bean. */
export interface BeanReport {
  /** The bean's name. */
  readonly name: string;
  /** Its phase, before dependencies are taken into account. */
  readonly phase: number;
  /** The names of its dependencies. */
  readonly needs: readonly string[];
  /** Only a bean with `start` or `stop` is ever `"running"` or `"stopped"`. */
  readonly state:
    | "unbuilt"
    | "building"
    | "ready"
    | "running"
    | "stopped"
    | "failed"
    | "released"
    | "absent";
  /** With `retry`: how many tries its latest build took. */
  readonly tries?: number;
  /** With `restart`: how often it has been started again. */
  readonly restarts?: number;
  /** The bean's status at the latest `app.health()`. */
  readonly health?: "up" | "down";
  /** For a `Bean.per`: one entry for each tenant. `scopes` counts the open scopes that use the tenant. */
  readonly instances?: readonly {
    readonly key: string;
    readonly state: BeanReport["state"];
    readonly scopes: number;
    readonly health?: "up" | "down";
  }[];
  /**
   * The bean's steps during the boot, and its latest step of each kind since. `at` counts from the start of the
   * boot.
   */
  readonly steps: readonly { readonly step: Step; readonly at: number; readonly duration: number }[];
}

/** The result of `app.health()`. */
export interface Health {
  /**
   * `"down"` if the app is not running or a critical bean is down. `"degraded"` if only non-critical beans are
   * down.
   */
  readonly status: "up" | "degraded" | "down";
  /** One entry for each bean that has a `check` or is waiting for its restart. An entry that is down has the cause. */
  readonly checks: readonly {
    readonly bean: string;
    /** For a tenant of a `Bean.per`: its key, as text. */
    readonly key?: string;
    readonly status: "up" | "down";
    readonly cause?: unknown;
    /** The `cause` as text. */
    readonly message?: string;
  }[];
}

/** What a boot would do. */
export interface Plan {
  /** The names of all the beans, each after what it needs. */
  readonly beans: readonly string[];
  /** The beans that a boot starts, by the phase that they start in once dependencies are taken into account. */
  readonly phases: readonly { readonly phase: number; readonly beans: readonly string[] }[];
  /** The graph as a Mermaid flowchart, grouped by phase. An arrow points at what a bean needs. */
  toMermaid(): string;
}
