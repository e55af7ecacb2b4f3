import FakeTimers from '@sinonjs/fake-timers';

export function fakeTimers() {
  const clock = FakeTimers.install();
  return { advance: (ms) => clock.tickAsync(ms), restore: () => clock.uninstall() };
}
