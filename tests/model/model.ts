// The rules, stated over what the hooks themselves can see. It shares no code with the engine.

import { CHECK_TIMEOUT, type Step, TIMEOUT } from "./scenario.ts";

export interface Definition {
  readonly name: string;
  readonly phase: number;
  /** A singleton that an app itself builds at boot, and so starts and stops by phase. */
  readonly eager: boolean;
  readonly startable: boolean;
  readonly autoStarts: boolean;
  /** Whether an app has at most one value of it at a time. */
  readonly single: boolean;
  readonly commits: boolean;
  readonly shared: boolean;
  /** Whether it is scoped, or reaches a scoped bean through transients. */
  readonly scoped: boolean;
  readonly needs: readonly string[];
}

/** One value of a bean, from the moment its `acquire` is called. */
export class Life {
  /** Its place in the model's list, by which it is known behind a seal. */
  id = -1;
  acquired = false;
  releases = 0;
  started = false;
  initialised = false;
  /** The steps whose hooks have been called. */
  readonly begun = new Set<Step>();
  /** Its place among the commits that succeeded. */
  committed: number | undefined;
  /** What it has registered, and is yet to be cleaned up. */
  cleanups = 0;
  /** When its repeated run and its check began, while they last. */
  readonly sideWork: { run?: number; check?: number } = {};
  /** It has been given up on, so the order no longer protects it. */
  abandoned = false;
  /** For a scoped bean: the scope that was current when it was acquired, and whether `release` saw a success. */
  scope: object | undefined;
  sawSuccess: boolean | undefined;
  /** For a tenant: its key, and why it may have to give way while scopes still have it. */
  tenant: unknown;
  evicted = false;
  taskFailed = false;
  readonly calls = new Set<HookCall>();
  /** What its hooks resolved before it was ready. */
  readonly resolved: Life[] = [];

  constructor(readonly definition: Definition, readonly app: object, readonly needs: readonly Life[]) {}

  reaches(other: Life): boolean {
    return this.needs.some((need) => need === other || need.reaches(other));
  }

  toString() {
    return this.definition.name;
  }
}

export interface HookCall {
  readonly life: Life;
  readonly step: Step;
  abortedAt?: number;
  /** Whether the abort was for the bean's own `startTimeout`, after which nothing waits for the step. */
  timedOut?: boolean;
}

export class Model {
  readonly violations: string[] = [];
  readonly lives: Life[] = [];
  readonly cleanups = new Set<string>();
  readonly faults = new Set<unknown>();
  readonly unreported = new Set<unknown>();
  /** Cleanups that hang or were not waited for, and so must be named in an error. */
  readonly unnamed: { life: Life; step: Step | "every" }[] = [];
  readonly named = new Set<string>();
  /** Whether any hook has been made to wait for ever, or for its signal. */
  hung = false;
  /** When the first app began to close. */
  closingSince = Infinity;
  /** The root's beans that a boot is to start, and those that were running when a whole-app stop began. */
  booting: { app?: object; beans: readonly Definition[] } | undefined;
  stopping: Life[] | undefined;

  /** The tenants that have been running since the close began. */
  tenantsAtClose = new Set<Life>();

  #commits = 0;

  constructor(readonly now: () => number, readonly closeTimeout: number) {}

  expect(holds: boolean, violation: string) {
    if (!holds) this.violations.push(`at ${this.now()}: ${violation}`);
  }

  /** A cleanup is given up on when it is aborted. A step on the way up has as long again to end. */
  #givenUp({ step, abortedAt, timedOut }: HookCall) {
    if (abortedAt === undefined) return false;
    return timedOut || step === "stop" || step === "release" || step === "commit" ||
      this.now() >= Math.min(abortedAt + TIMEOUT, this.closingSince + this.closeTimeout);
  }

  #excused(life: Life) {
    return life.abandoned || [...life.calls].some((call) => this.#givenUp(call));
  }

  #busy(life: Life) {
    return [...life.calls].some((call) => !this.#givenUp(call));
  }

  #active(life: Life) {
    return life.started || [...life.calls].some((call) => call.step === "stop" && !this.#givenUp(call));
  }

  begin(call: HookCall) {
    const { life, step } = call;
    if (step === "acquire") this.#checkEarlierTries(life);
    if (step === "acquire") life.id = this.lives.push(life) - 1;
    life.begun.add(step);
    if (step === "init") life.initialised = true;
    if (step === "commit") this.expect(life.committed === undefined, `${life} committed twice`);
    if (step === "release") {
      this.expect(life.acquired && life.releases++ === 0, `${life} was released twice, or never acquired`);
    }
    if (step === "start") this.expect(!life.started || this.#excused(life), `${life} was started twice`);
    if (step === "stop") {
      this.expect(life.started || this.#excused(life), `${life} was stopped, but not started`);
    }
    if (!this.#excused(life)) {
      this.expect(life.calls.size === 0, `${step} of ${life} overlaps another of its hooks`);
      this.expect(step === "release" || life.releases === 0, `${step} of ${life} came after its release`);
      this.expect(step !== "release" || !life.started, `${life} was released while running`);
      for (const need of [...life.needs, ...life.resolved]) {
        this.expect(
          need.releases === 0 || need.taskFailed,
          `${step} of ${life} came after the release of ${need}`,
        );
      }
      if (step === "start") this.#checkStart(life);
      if (step === "start") this.#checkParentsRun(life);
      if (step === "stop") this.#checkStop(life);
      if (step === "release") this.#checkRelease(life);
    }
    if (step === "stop") life.started = false;
    if (step === "stop") this.tenantsAtClose.delete(life);
    life.calls.add(call);
  }

  end(call: HookCall, succeeded: boolean) {
    const { life, step } = call;
    if (this.#givenUp(call)) life.abandoned = true;
    life.calls.delete(call);
    if (succeeded && step === "acquire") life.acquired = true;
    if (succeeded && step === "start") life.started = true;
    if (succeeded && step === "commit") life.committed = this.#commits++;
  }

  /** Returns its end. */
  beginSideWork(life: Life, what: "run" | "check") {
    for (const touched of [life, ...life.needs]) {
      this.expect(
        touched.releases === 0 || this.#excused(life),
        `a ${what} of ${life} came after the release of ${touched}`,
      );
    }
    if (life.sideWork[what] !== undefined) {
      if (what === "run") this.unnamed.push({ life, step: "stop" });
      else this.expect(this.now() >= life.sideWork.check! + TIMEOUT, `two checks of ${life} overlap`);
    }
    const began = life.sideWork[what] = this.now();
    return () => void (life.sideWork[what] === began && delete life.sideWork[what]);
  }

  /** A processor's hook must come before the bean's own, unless the app has warned that it does not. */
  checkProcessed(life: Life, hook: "beforeInit" | "beforeRelease", warned: () => boolean) {
    if (life.definition.shared) return this.expect(warned(), `${hook} ran on shared ${life} with no warning`);
    const late = hook === "beforeInit" ? life.initialised : life.releases > 0;
    this.expect(!late || this.#excused(life), `${hook} of ${life} came after its own hook`);
  }

  /** For a bean that has an instance for each tenant, as one more is acquired. */
  checkRoom(life: Life, tenant: unknown, max: number, retries: boolean) {
    const open = this.lives.filter((other) =>
      other.definition === life.definition && other.app === life.app && !this.#excused(other) &&
      (other.calls.size > 0 || (other.acquired && other.releases === 0))
    );
    this.expect(open.length < max, `${life} has more than ${max} instances`);
    const isRival = (other: Life) => other.tenant === tenant && !other.evicted;
    // A build that was evicted while a scope waits for it goes on trying, beside the build that takes its place.
    const mayBeEvictedBuild = retries &&
      this.lives.some((other) =>
        other.definition === life.definition && other.tenant === tenant && other.evicted
      );
    this.expect(mayBeEvictedBuild || !open.some(isRival), `${life} has two for one tenant`);
    life.tenant = tenant;
  }

  unsealed = (life: Life) => this.lives[life.id];

  checkExit(life: Life, succeeded: boolean) {
    life.sawSuccess = succeeded;
    const lost = succeeded && life.definition.commits && life.committed === undefined;
    this.expect(!lost, `${life} saw its scope succeed, and had not committed`);
  }

  /** For the bean of some work whose caller has been told that it succeeded. */
  checkCommitted(life: Life, user?: Life) {
    if (life.definition.commits) {
      this.expect(life.committed !== undefined, `work succeeded before ${life} had committed`);
      this.expect(!user || user.committed! < life.committed!, `${life} committed before ${user}`);
    }
    for (const need of life.needs) this.checkCommitted(need, life.definition.commits ? life : user);
  }

  /**
   * The ledger of one `withScope`, whose work was given `life`: its caller was told of success exactly when the work
   * was stored, and `ctx.exit` agrees. That each bean ended once is checked as it is released.
   */
  checkLedger(scope: object, life: Life | undefined, told: boolean, rollbackOnly: boolean) {
    const lives = this.lives.filter((each) => each.scope === scope);
    const writers = lives.filter(({ definition }) => definition.commits);
    const stored = writers.length > 0 &&
      writers.every((each) => each.committed !== undefined && !each.abandoned);
    const given = lives.filter((each) =>
      (each === life || life?.reaches(each)) && each.sawSuccess !== undefined
    );
    this.expect(told || !stored, `${writers} committed, and the caller was told of a failure`);
    if (told && life && !rollbackOnly) this.checkCommitted(life);
    if (rollbackOnly) {
      this.expect(writers.every((each) => each.committed === undefined), "rollback-only work committed");
    }
    for (const each of given) {
      if (stored) this.expect(each.sawSuccess!, `${each} saw a failure in a scope that committed`);
      if (rollbackOnly || (!told && given.some(({ definition }) => definition.commits))) {
        this.expect(!each.sawSuccess, `${each} saw a success in a scope that did not commit`);
      }
    }
  }

  #checkEarlierTries({ definition, app }: Life) {
    for (const earlier of definition.single ? this.lives : []) {
      if (earlier.definition !== definition || earlier.app !== app || this.#excused(earlier)) continue;
      const gone = (earlier.releases > 0 || !earlier.acquired) && earlier.calls.size === 0 &&
        earlier.cleanups === 0;
      this.expect(gone, `${earlier} was acquired again before it had been rolled back`);
    }
  }

  /** The direct and indirect needs that start by themselves, and are not running. */
  #needsDown(life: Life) {
    return this.lives.filter((need) => need.definition.autoStarts && !need.started && life.reaches(need));
  }

  /** A child's singleton starts only while its needs in the parents are running. */
  #checkParentsRun(life: Life) {
    if (!life.definition.single || life.definition.shared) return;
    // A shared bean belongs to no app, and its restart holds nothing back.
    for (const need of this.#needsDown(life).filter(({ definition }) => !definition.shared)) {
      this.expect(
        need.app === life.app || this.#excused(need),
        `${life} started while its parent's ${need} was down`,
      );
    }
  }

  /** For a child that nobody has stopped, while nothing else goes on: no bean still waits for needs that are running. */
  checkNothingWaits(child: object) {
    for (const life of this.lives) {
      const { eager, autoStarts } = life.definition;
      if (life.app !== child || !eager || !autoStarts || !life.acquired || life.releases > 0) continue;
      // A shared need may be running for another app alone.
      if (this.lives.some((need) => life.reaches(need) && (need.definition.shared || need.abandoned))) {
        continue;
      }
      this.expect(
        life.begun.has("start") || this.#needsDown(life).length > 0,
        `${life} did not start with its needs`,
      );
    }
  }

  hasBegunCommit(scope: object | undefined) {
    return this.lives.some((life) => scope !== undefined && life.scope === scope && life.begun.has("commit"));
  }

  #checkStart(life: Life) {
    if (this.booting?.app !== life.app || !life.definition.eager) return;
    const { beans } = this.booting;
    const reaches = (from: Definition, to: Definition): boolean =>
      from.needs.some((name) => name === to.name || reaches(beans.find((bean) => bean.name === name)!, to));
    const starting = beans.filter((bean) => bean.eager && bean.autoStarts);
    const phase = (bean: Definition) =>
      Math.min(bean.phase, ...starting.filter((user) => reaches(user, bean)).map((user) => user.phase));
    for (const other of starting) {
      if (phase(other) >= phase(life.definition) && !reaches(life.definition, other)) continue;
      this.expect(
        this.lives.some((each) => each.definition === other && each.started),
        `${life} started before ${other.name}`,
      );
    }
  }

  #checkStop(life: Life) {
    const running = this.stopping;
    if (!running?.includes(life)) return;
    for (const tenant of this.tenantsAtClose) {
      this.expect(
        !tenant.reaches(life) || this.#excused(tenant),
        `${life} stopped before its tenant ${tenant}`,
      );
    }
    const phase = (bean: Life) =>
      Math.max(
        bean.definition.phase,
        ...running.filter((need) => bean.reaches(need)).map((need) => need.definition.phase),
      );
    for (const other of running) {
      if (phase(other) <= phase(life) && !other.reaches(life)) continue;
      // What a tenant in use needs stops after the phases.
      const isPutOff = this.lives.some((each) => each.tenant !== undefined && each.reaches(other));
      if (isPutOff && !other.reaches(life)) continue;
      this.expect(!this.#active(other), `${life} stopped before ${other}`);
    }
  }

  #checkRelease(life: Life) {
    const { run, check = -Infinity } = life.sideWork;
    if (run !== undefined) this.unnamed.push({ life, step: "stop" });
    if (this.now() < check + CHECK_TIMEOUT) this.unnamed.push({ life, step: "release" });
    for (const user of this.lives) {
      if (!user.needs.includes(life) && !user.resolved.includes(life)) continue;
      const gone = (user.releases > 0 || !user.acquired) && !this.#busy(user);
      this.expect(gone || this.#excused(user) || life.taskFailed, `${life} was released under ${user}`);
    }
    if (!this.stopping?.includes(life)) return;
    for (const other of this.stopping) {
      this.expect(!this.#active(other), `${life} was released before ${other} had stopped`);
    }
  }

  /** Takes note of every cause in an error, a failure or an event. */
  report(value: unknown) {
    if (typeof value !== "object" || value === null) return;
    this.unreported.delete(value);
    const { bean, step, cause, suppressed = [], errors = [] } = value as Record<string, never>;
    if ((cause as Error | undefined)?.name === "TimeoutError") this.named.add(`${step} ${bean}`);
    for (const inner of [cause, ...suppressed, ...errors]) this.report(inner);
  }

  finish() {
    for (const life of this.lives) {
      this.expect(!life.acquired || life.releases === 1, `${life} was never released`);
      this.expect(!life.started, `${life} was never stopped`);
    }
    for (const cleanup of this.cleanups) this.expect(false, `${cleanup} was never cleaned up`);
    for (const error of this.unreported) this.expect(false, `${error} was never reported`);
    for (const { life, step } of this.unnamed) {
      this.expect(
        this.named.has(`${step} ${life}`),
        `the ${step} of ${life} was left behind, and never named`,
      );
    }
  }
}
