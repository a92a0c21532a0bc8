<script>
  let { data } = $props();
  const shown = () => {
    if (data.item === "render") throw new Error("a secret");
    return "done";
  };
</script>

<p>{shown()}</p>
