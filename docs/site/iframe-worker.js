// The search runs in a Web Worker, which browsers refuse to a page that was opened from the disk. There, this
// class runs the worker's script in a hidden frame. Zensical's `offline` plugin would fetch such a stand-in
// from the network, unless one of the site's polyfills has "iframe-worker" in its name.
if (location.protocol === "file:") {
  window.Worker = class {
    constructor(url) {
      this.frame = document.body.appendChild(document.createElement("iframe"));
      this.frame.style.display = "none";
      this.scope = this.frame.contentWindow;
      this.scope.postMessage = (data) => setTimeout(() => this.onmessage?.({ data }));
      const script = this.scope.document.createElement("script");
      this.loaded = new Promise((resolve) => (script.onload = resolve));
      script.src = url;
      this.scope.document.head.append(script);
    }

    postMessage(data) {
      const event = new MessageEvent("message", { data: structuredClone(data) });
      this.loaded.then(() => setTimeout(() => this.scope.dispatchEvent(event)));
    }

    terminate() {
      this.frame.remove();
    }
  };
}
