<script>
  import { order } from "./order.remote.ts";
</script>

<button onclick={() => order()}>Order</button>
