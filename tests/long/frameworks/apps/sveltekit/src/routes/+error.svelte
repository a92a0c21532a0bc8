<p>Custom error page</p>
