/** A bean, in terms that every container can express. */
export interface Part {
  readonly name: string;
  readonly needs: readonly string[];
  acquire(needs: unknown): object;
  init(self: object): Promise<unknown>;
  release(self: object): Promise<unknown> | void;
}

export interface Booting {
  readonly ready: Promise<unknown>;
  /** The container's own way to end, which may be called before `ready` settles. */
  close(): Promise<unknown>;
}

export interface Peer {
  /** Defines the parts, which come after their needs, and begins to boot them. Only Beanpole has a deadline. */
  boot(parts: readonly Part[], deadline?: number): Booting;
}
