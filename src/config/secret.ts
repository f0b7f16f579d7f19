/** Text that neither `JSON.stringify` nor `util.inspect` shows, so that a config is safe to print. */
export class Secret {
  readonly #text: string;

  constructor(text: string) {
    this.#text = text;
  }

  reveal(): string {
    return this.#text;
  }
}
