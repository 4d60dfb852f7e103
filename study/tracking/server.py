"""MLflow's own server, with a first page that keeps a study's columns in the browser. `fbr ui` runs it.

MLflow shows a shared view once, and forgets its columns on Reload or Back. It does keep a visitor's own view, in the
browser's local storage. So on arriving by our link, the shared view is made the visitor's own.
"""

from pathlib import Path

from mlflow.server import app as flask_app
from mlflow.server.fastapi_app import app

from study.tracking.experiment import VIEW, VIEW_TAG

__all__ = ["app"]

_SCRIPT = f"""<script>
try {{
  const [, experiment, query] = location.hash.match(/^#\\/experiments\\/(\\d+)\\/runs\\?(.*)/);
  const asked = new URLSearchParams(query);
  // MLflow adds the order to the address once it has shown the view. From then on the visitor's changes stand.
  if (asked.get("viewStateShareKey") === "{VIEW}" && !asked.has("orderByKey")) {{
    const request = new XMLHttpRequest();
    request.open("GET", "ajax-api/2.0/mlflow/experiments/get?experiment_id=" + experiment, false);
    request.send();
    const view = JSON.parse(request.responseText).experiment.tags.find(tag => tag.key === "{VIEW_TAG}").value;
    const key = `MLflowLocalStorage-1.1-ExperimentPage-["${{experiment}}"]-ReactComponentState`;
    localStorage.setItem(key, JSON.stringify({{...JSON.parse(localStorage.getItem(key)), ...JSON.parse(view)}}));
  }}
}} catch {{}}  // Any other page is left as it is.
</script>"""


def _first_page() -> str:
    page = Path(str(flask_app.static_folder), "index.html").read_text(encoding="utf-8")
    return page.replace("<head>", f"<head>{_SCRIPT}", 1)


flask_app.view_functions["serve"] = _first_page
