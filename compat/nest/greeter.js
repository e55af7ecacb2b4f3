export class Greeter {
  greet(name) {
    return `hello, ${name}`;
  }
}
