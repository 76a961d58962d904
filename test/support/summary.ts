/** Ends the output with one plain line that a CI log can be searched for. */
export default class Summary {
  onTestRunEnd(modules) {
    const states = modules.flatMap((module) =>
      [...module.children.allTests()].map((test) => test.result().state),
    );
    const passed = states.filter((state) => state === "passed").length;
    const broken = modules.filter((module) => module.errors().length > 0).length;
    console.log(`${passed} passed, ${states.filter((state) => state === "failed").length + broken} failed`);
  }
}
