<script>
  let { form } = $props();
</script>

<p>{form?.said}</p>
