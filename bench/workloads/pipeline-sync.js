import { costsAtMost } from '../harness/targets.js';
import { pipeline } from '../millrace.js';
import { inOrder } from '../support/checksum.js';
import { numbers } from '../support/loops.js';

const increment = (item) => item + 1;
const isKept = (item) => item % 4 !== 0;
const double = (item) => item * 2;

function* map(items, fn) {
  for (const item of items) yield fn(item);
}

function* filter(items, fn) {
  for (const item of items) if (fn(item)) yield item;
}

function generators(count) {
  let sum = 0;
  for (const item of map(filter(map(numbers(count), increment), isKept), double)) sum = inOrder(sum, item);
  return sum;
}

async function millrace(count) {
  let sum = 0;
  await pipeline(numbers(count))
    .map(increment)
    .filter(isKept)
    .map(double)
    .forEach((item) => void (sum = inOrder(sum, item)));
  return sum;
}

export default {
  title: 'Pipeline of a synchronous map, filter and map',
  checksum(count) {
    let sum = 0;
    for (let item = 1; item <= count; item++) if (isKept(item)) sum = inOrder(sum, double(item));
    return sum;
  },
  entrants: { millrace: () => millrace },
  peers: { generators: () => generators },
  targets: [costsAtMost('millrace', 1.5, 'generators')],
};
