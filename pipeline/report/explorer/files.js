// Saving the files that the page holds.

function download(name, content) {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([content], { type: "application/octet-stream" }));
  link.download = name;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

/** The buttons are hidden until they can work. A PNG file is the picture above its button. */
function offerFiles() {
  for (const button of document.querySelectorAll("button[data-file]")) {
    const { file, packed } = button.dataset;
    const picture = () => decoded(button.closest("figure").querySelector("img").src.split(",")[1]);
    button.addEventListener("click", async () => download(file, packed ? await unpack(packed) : picture()));
    button.hidden = false;
  }
}
