// Each peer as a channel: a function from a capacity to `{ send, close, receiver }`.

/** A Readable that is pushed to, which skips the writable half of a PassThrough. For one sender. */
export async function nodeStream() {
  const { Readable } = await import('node:stream');
  return (capacity) => {
    let wake;
    const stream = new Readable({
      objectMode: true,
      highWaterMark: Math.max(capacity, 1),
      read: () => wake?.(),
    });
    return {
      send: (item) => (stream.push(item) ? undefined : new Promise((resolve) => (wake = resolve))),
      close: () => stream.push(null),
      receiver: stream,
    };
  };
}

/** A ReadableStream that is enqueued to, which skips the writable half of a TransformStream. For one sender. */
export function webStream() {
  return (capacity) => {
    let controller;
    let wake;
    const pull = () => {
      wake?.();
      wake = undefined;
    };
    const stream = new ReadableStream(
      { start: (given) => (controller = given), pull },
      { highWaterMark: Math.max(capacity, 1) },
    );
    return {
      send(item) {
        controller.enqueue(item);
        return controller.desiredSize > 0 ? undefined : new Promise((resolve) => (wake = resolve));
      },
      close: () => controller.close(),
      receiver: stream,
    };
  };
}

export async function asyncChannel() {
  const { Channel } = await import('async-channel');
  return (capacity) => {
    const channel = new Channel(capacity);
    return { send: (item) => channel.push(item), close: () => channel.close(), receiver: channel };
  };
}

/** A repeater hands out `push` on its first `next()`, so a receiver must start before any sender. */
export async function repeater() {
  const { FixedBuffer, Repeater } = await import('@repeaterjs/repeater');
  return (capacity) => {
    let push;
    let stop;
    const receiver = new Repeater(
      (...given) => void ([push, stop] = given),
      capacity > 0 ? new FixedBuffer(capacity) : undefined,
    );
    return { send: (item) => push(item), close: () => stop(), receiver };
  };
}
