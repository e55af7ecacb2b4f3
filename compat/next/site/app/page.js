export default function Page() {
  return <p>The routes do the work.</p>;
}
