// The plain classes that five.ts wires together.

export class Pool {
  constructor(readonly url: string) {}
  end() {
    console.log("ended");
  }
}

export class Repo {
  constructor(readonly pool: Pool) {}
}

export class Service {
  constructor(readonly repo: Repo) {}
}

export class Controller {
  constructor(readonly service: Service) {}
  describe() {
    return this.service.repo.pool.url;
  }
}
