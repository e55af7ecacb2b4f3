import { faster } from '../harness/targets.js';
import { pipeline } from '../millrace.js';
import { inOrder } from '../support/checksum.js';
import { numbers } from '../support/loops.js';

function increment(item) {
  return item + 1;
}

function isKept(item) {
  return item % 4 !== 0;
}

function double(item) {
  return item * 2;
}

function add(sum, item) {
  return inOrder(sum, item);
}

function* map(items, fn) {
  for (const item of items) yield fn(item);
}

function* filter(items, fn) {
  for (const item of items) if (fn(item)) yield item;
}

function generators(count) {
  let sum = 0;
  for (const item of map(filter(map(numbers(count), increment), isKept), double)) sum = add(sum, item);
  return sum;
}

function millrace(count) {
  return pipeline(numbers(count)).map(increment).filter(isKept).map(double).reduce(add, 0);
}

export default {
  title: 'Pipeline of a synchronous map, filter, map and reduce',
  checksum(count) {
    let sum = 0;
    for (let item = 1; item <= count; item++) if (isKept(item)) sum = inOrder(sum, double(item));
    return sum;
  },
  entrants: { millrace: () => millrace },
  peers: { generators: () => generators },
  targets: [faster('millrace', 0.5, 'generators')],
};
