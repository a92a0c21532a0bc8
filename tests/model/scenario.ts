// What is drawn at random: beans, how each of their hooks behaves, and what is done to the app when.
// deno-lint-ignore-file no-import-prefix

import fc from "npm:fast-check@4.11.0";

/** Both `stopTimeout` and `releaseTimeout`. */
export const TIMEOUT = 100;
export const CHECK_TIMEOUT = 50;

/** The most instances that a bean of the kind "per" has, of three tenants. */
export const MAX = 2;

export type Step = "acquire" | "init" | "start" | "stop" | "release" | "commit";

const weighted = <const T>(...choices: [weight: number, value: T][]) =>
  fc.oneof(...choices.map(([weight, value]) => ({ weight, arbitrary: fc.constant(value) })));

/** `heed` ends only by its signal. The `late` ones ignore it, and outlast every deadline. */
const behaviour = (calm: number) =>
  weighted([calm, "ok"], [calm, "slow"], [2, "throw"], [2, "reject"], [1, "hang"], [1, "heed"], [1, "late"], [
    1,
    "late reject",
  ]);

/** What a bean has beyond its hooks and plain needs. */
const extras = fc.record({
  /** How it needs each of its needs, in turn. */
  ways: fc.array(weighted([2, "plainly"], [1, "optional"], [2, "provider"], [2, "group"]), {
    minLength: 1,
    maxLength: 3,
  }),
  providesIn: fc.constantFrom("acquire", "init", "start", "release"),
  when: weighted([6, undefined], [1, true], [1, false]),
  retries: weighted([2, undefined], [1, 1], [1, 3]),
  restarts: weighted([1, undefined], [1, 1], [1, 3]),
  repeats: weighted([3, "no"], [1, "briefly"], [1, "slowly"], [1, "and fails"]),
  /** Whether a repeated run has a timeout, which a slow run outlasts. */
  limitsRuns: fc.boolean(),
  check: weighted([1, "none"], [2, "slow"], [1, "fails"], [1, "late"]),
  commits: fc.boolean(),
  startTimeout: weighted([4, undefined], [1, 2 * TIMEOUT]),
});

export type Extras = Drawn<typeof extras>;

const bean = (calm: number, rich: boolean, tenants: boolean) =>
  fc.record({
    kind: weighted(
      [tenants ? 16 : 8, "eager"],
      [3, "lazy"],
      [rich ? 6 : 3, "scoped"],
      [2, "transient"],
      [tenants ? 20 : rich ? 3 : 1, "per"],
      [rich ? 2 : 1, "transaction"],
      [
        rich ? 4 : 1,
        "shared",
      ],
      [
        1,
        "in a layer",
      ],
    ),
    /** A bit for each earlier bean. */
    needs: fc.nat(255),
    phase: fc.integer({ min: -1, max: 2 }),
    startable: weighted([1, false], [tenants ? 3 : 1, true]),
    /** What the `acquire` of a tenant does, for as many tenants as there are places. */
    stalls: weighted([4, undefined], [tenants ? 1 : 0, "hang"], [tenants ? 1 : 0, "heed"]),
    autoStart: weighted([5, true], [1, false]),
    style: fc.constantFrom("plain", "promise", "Effect"),
    pace: fc.integer({ min: 1, max: 12 }),
    forks: weighted([12, "no"], [3, "until aborted"], [rich ? 4 : 1, "and fails"]),
    extras: rich ? extras : fc.constant(undefined),
    /** The hook that resolves another bean, and which of those that it can see. It may be one that needs it. */
    resolves: fc.record({
      in: weighted([9, "never"], [2, "acquire"], [2, "init"], [1, "start"]),
      target: fc.nat(20),
    }),
    /** Taken in turn by its hooks, round and round. */
    behaviours: fc.array(behaviour(calm), { minLength: 1, maxLength: 9 }),
  });
export type BeanPlan = Drawn<ReturnType<typeof bean>>;

const action = (calm: number, rich: boolean, tenants: boolean) =>
  fc.record({
    what: weighted(
      [3, "start"],
      [3, "stop"],
      [2, "start one"],
      [2, "stop one"],
      [4, "resolve"],
      [5, "withScope"],
      [tenants ? 8 : 2, "withScope, for each tenant"],
      [tenants ? 20 : 1, "withScope, for a tenant"],
      [tenants ? 3 : 0, "evict"],
      [2, "scope"],
      [2, "close scope"],
      [4, "child"],
      [tenants ? 1 : 3, "child, between a stop and a start"],
      [4, "replace"],
      [rich ? 6 : 1, "health"],
      [1, "close"],
      [1, "shutdown"],
      [1, "abort"],
    ),
    /** Milliseconds after the previous action. Below zero, that many microtasks. */
    gap: fc.oneof(fc.integer({ min: -6, max: 15 }), fc.integer({ min: 0, max: 150 })),
    app: fc.nat(3),
    target: fc.nat(20),
    work: weighted([4, 5], [2, 40], [1, 3 * TIMEOUT]),
    /** After how many milliseconds the signal of the scope aborts. */
    abortsAfter: fc.option(fc.integer({ min: 1, max: 50 }), { nil: undefined, freq: 2 }),
    /** How the work in a scope ends. One that "leaves" fails without waiting for its bean. */
    ending: weighted([8, "returns"], [1, "throws"], [2, "rollback only"], [1, "closes badly"], [
      tenants ? 8 : 1,
      "leaves",
    ]),
    beans: fc.array(bean(calm, rich, tenants), { minLength: 1, maxLength: 2 }),
  });
export type Action = Drawn<ReturnType<typeof action>>;

const withCalm = (calm: number, rich: boolean, tenants: boolean) =>
  fc.record({
    beans: fc.array(bean(calm, rich, tenants), { minLength: 1, maxLength: 7, size: "max" }),
    actions: fc.array(action(calm, rich, tenants), { maxLength: 10, size: "max" }),
    hooksResolve: weighted([2, false], [1, true]),
    /** Whether the scopes end before the last close, so that a new tenant can be tried. */
    endsCalmly: weighted([1, false], [1, tenants]),
    processes: weighted([2, false], [1, true]),
    waitForBoot: weighted([3, true], [1, false]),
    concurrency: weighted([4, Infinity], [1, 1], [1, 2]),
    startTimeout: weighted([6, Infinity], [1, 30]),
    closeTimeout: weighted([6, Infinity], [1, 20], [1, 150]),
  });

/** Faults are common in some scenarios and rare in others, so that many get past their boot. */
export const scenario = fc.oneof(
  ...[200, 40, 10].flatMap((
    calm,
  ) => [withCalm(calm, false, false), withCalm(calm, true, false), withCalm(calm, true, true)]),
);
export type Scenario = Drawn<typeof scenario>;

type Drawn<A> = A extends fc.Arbitrary<infer T> ? T : never;
