// With webpack, Next.js fails to build an edge route in a site that has no page.
export default function Page() {
  return <p>The routes do the work.</p>;
}
