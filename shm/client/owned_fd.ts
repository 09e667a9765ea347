import { close } from "../../sys/files/io.ts";
import { closedError } from "./checks.ts";

const abandoned = new FinalizationRegistry<number>(close);

/** A descriptor that is closed once, by `close` or by the collector, and never used after that. */
export class OwnedFd {
  #fd: number;

  constructor(fd: number) {
    this.#fd = fd;
    abandoned.register(this, fd, this);
  }

  get closed(): boolean {
    return this.#fd < 0;
  }

  get fd(): number {
    if (this.#fd < 0) throw closedError();
    return this.#fd;
  }

  close(): void {
    if (this.#fd < 0) return;
    abandoned.unregister(this);
    close(this.#fd);
    this.#fd = -1;
  }
}
