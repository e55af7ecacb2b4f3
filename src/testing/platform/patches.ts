/** Replaces properties of the platform, and puts them back as they were. */
export class Patches {
  readonly #undo: (() => void)[] = [];

  /** This does nothing if the runtime has no such property, or does not let the property be replaced. */
  set(target: object | undefined, key: string, value: unknown): void {
    if (target === undefined || !(key in target)) return;
    const own = Object.getOwnPropertyDescriptor(target, key);
    const assignable = own?.writable === true;
    const put = (next: unknown): boolean =>
      assignable
        ? Reflect.set(target, key, next)
        : Reflect.defineProperty(target, key, { value: next, writable: true, configurable: true });
    if (!put(value)) return;
    this.#undo.push(() => {
      if (assignable) put(own.value);
      else if (own === undefined) Reflect.deleteProperty(target, key);
      else Reflect.defineProperty(target, key, own);
    });
  }

  restore(): void {
    for (const undo of this.#undo.splice(0).reverse()) undo();
  }
}
