export default function NotFound() {
  return <p>Custom not-found page</p>;
}
